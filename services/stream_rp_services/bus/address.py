"""Where the broker is, and how to be let in. Nothing here shows a password."""

import argparse
import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from stream_rp.errors import InputError
from stream_rp.io.reading import reading
from stream_rp.io.text import open_text

URL_VARIABLE = "STREAM_RP_BROKER"
_DEFAULT_URL = "mqtt://127.0.0.1:1883"
_PORTS = {"mqtt": 1883, "mqtts": 8883}


def add_broker_options(parser: argparse.ArgumentParser, default: str = _DEFAULT_URL) -> None:
    """Add the options that lead to the broker."""
    add = parser.add_argument
    add("--broker", metavar="mqtt://HOST:PORT", help=f"mqtts:// for TLS (default: {default})")
    add("--broker-username", metavar="NAME", help="or $STREAM_RP_BROKER_USERNAME")
    add("--broker-password-file", type=Path, metavar="FILE", help="or $STREAM_RP_BROKER_PASSWORD")
    add("--broker-ca", type=Path, metavar="FILE", help="certificates to trust")
    add("--broker-cert", type=Path, metavar="FILE", help="this client's certificate")
    add("--broker-key", type=Path, metavar="FILE", help="this client's private key")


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
            url = urlsplit(given_url(args) or _DEFAULT_URL)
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
