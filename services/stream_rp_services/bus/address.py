"""Where the broker is, and how to be let in. Nothing here shows a password."""

import argparse
import os
import socket
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from stream_rp.errors import InputError
from stream_rp.io.reading import reading
from stream_rp.io.text import open_text

URL_VARIABLE = "STREAM_RP_BROKER"
DEFAULT_PORT = 1883
DEFAULT_URL = f"mqtt://127.0.0.1:{DEFAULT_PORT}"
_PORTS = {"mqtt": 1883, "mqtts": 8883}


def free_port(wanted: int | None) -> int:
    """Return the wanted port of loopback if it is free. With no wish, return MQTT's, or any."""
    port = DEFAULT_PORT if wanted is None else wanted
    try:
        with socket.create_server(("127.0.0.1", port)) as trial:
            return int(trial.getsockname()[1])
    except (OSError, OverflowError) as error:
        if wanted is None:
            return free_port(0)
        raise InputError(f"--broker-port {wanted}: cannot listen there: {error}") from error


def given_url(args: argparse.Namespace) -> str | None:
    """Return the broker that the options or the environment name."""
    return args.broker or os.environ.get(URL_VARIABLE) or None


@dataclass(frozen=True)
class BrokerAddress:
    """A broker, with the credentials for it."""

    host: str
    port: int
    username: str | None = field(default=None, repr=False)
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None

    def __str__(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{self.host}:{self.port}"

    @classmethod
    def from_args(cls, args: argparse.Namespace) -> "BrokerAddress":
        """Read the options, and the environment for what they leave open."""
        try:
            url = urlsplit(given_url(args) or DEFAULT_URL)
            host, port = url.hostname, url.port or _PORTS[url.scheme]
            if (
                not host
                or url.scheme not in _PORTS
                or url.path.strip("/")
                or url.query
                or url.fragment
            ):
                raise ValueError("no plain URL")
        except (ValueError, KeyError):
            # The text may hold a password, so neither it nor the parser's complaint is shown.
            raise InputError("--broker must be mqtt://HOST:PORT or mqtts://HOST:PORT") from None
        username = unquote(url.username or "") or _option(args, "username")
        password = unquote(url.password or "") or os.environ.get(f"{URL_VARIABLE}_PASSWORD")
        if path := _option(args, "password_file"):
            with reading(path), open_text(Path(path)) as file:
                password = file.read().strip("\r\n")
        files = [_option(args, name) for name in ("ca", "cert", "key")]
        if any(files) and url.scheme != "mqtts":
            raise InputError("certificates are given, so --broker must begin with mqtts://")
        return cls(host, port, username, password, _tls(*files) if url.scheme == "mqtts" else None)


def _option(args: argparse.Namespace, name: str) -> str | None:
    value = getattr(args, f"broker_{name}") or os.environ.get(f"{URL_VARIABLE}_{name.upper()}")
    return str(value) if value else None


def _tls(ca: str | None, cert: str | None, key: str | None) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca)
        if cert:
            context.load_cert_chain(cert, key)
    except OSError as error:
        names = ", ".join(filter(None, (ca, cert, key)))
        raise InputError(f"{names}: not usable as TLS certificates ({error})") from error
    return context
