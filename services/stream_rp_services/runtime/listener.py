"""The HTTP side of a service."""

import os
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web

from stream_rp.errors import InputError

SOCKET_VARIABLE = "STREAM_RP_HTTP_FD"
"""The descriptor of a listening socket that the supervisor has handed down."""
METRICS_TYPE = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}


def listen(address: str | None, default_port: int = 0) -> socket.socket:
    """Open ``HOST:PORT`` or ``PORT``, on loopback unless a host is named.

    With no address, take `default_port`, or any port if that is in use.
    """
    if descriptor := os.environ.pop(SOCKET_VARIABLE, None):
        return socket.socket(fileno=int(descriptor))
    host, _, port = (address or str(default_port)).rpartition(":")
    if not port.isdecimal() or int(port) > 65535:
        raise InputError(f"--http {address}: expected HOST:PORT")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host.strip("[]") or "127.0.0.1", int(port)), family=family)
    except OSError as error:
        if address is None and default_port:
            return listen(None)
        raise InputError(f"--http {address}: cannot listen there: {error.strerror}") from error


def url_of(listener: socket.socket) -> str:
    """Return where a browser finds the listener."""
    host, port = listener.getsockname()[:2]
    return f"http://{f'[{host}]' if ':' in host else host}:{port}"


def verdict(good: bool, note: str) -> web.Response:
    """Answer /healthz or /readyz."""
    return web.Response(status=200 if good else 503, text=f"{note or ('ok' if good else 'no')}\n")


@asynccontextmanager
async def serving(app: web.Application, listener: socket.socket) -> AsyncIterator[None]:
    """Serve `app` for the duration of the block."""
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        yield
    finally:
        await runner.cleanup()
