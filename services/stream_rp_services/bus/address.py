"""Where the broker is, and the credentials. Nothing here shows a password."""

import argparse
import difflib
import logging
import os
import re
import socket
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import SplitResult, unquote, urlsplit

from stream_rp.errors import InputError
from stream_rp.io.reading import reading
from stream_rp.io.text import open_text

_log = logging.getLogger(__name__)
URL_VARIABLE = "STREAM_RP_BROKER"
_VARIABLES = [
    URL_VARIABLE + ending
    for ending in ("", "_USERNAME", "_PASSWORD", "_PASSWORD_FILE", "_CA", "_CERT", "_KEY")
]
_DASHBOARD_VARIABLE = "STREAM_RP_DASHBOARD_PASSWORD"
_VARIABLES += [_DASHBOARD_VARIABLE, f"{_DASHBOARD_VARIABLE}_FILE"]
_PORTS = {"mqtt": 1883, "mqtts": 8883}
"""The ports that are registered for MQTT, without and with TLS."""
DEFAULT_PORT = _PORTS["mqtt"]
DEFAULT_PREFIX = "stream-rp"
DEFAULT_URL = f"mqtt://127.0.0.1:{DEFAULT_PORT}"
_LONGEST_CREDENTIAL_BYTES = 2**16 - 1
"""MQTT gives the length of a user name or a password in two bytes."""


def listen_for_broker(wanted: int | None) -> socket.socket:
    """Open the wanted port of loopback. With no wish, open MQTT's, or any if that is in use."""
    port = DEFAULT_PORT if wanted is None else wanted
    if not 0 <= port < 2**16:
        raise InputError(f"--broker-port {wanted}: a port lies between 0 and 65535")
    try:
        return socket.create_server(("127.0.0.1", port))
    except OSError as error:
        if wanted is None:
            return listen_for_broker(0)
        raise InputError(f"--broker-port {wanted}: cannot listen there: {error}") from error


def given_url(args: argparse.Namespace) -> str | None:
    """Return the broker that the options or the environment name."""
    return args.broker or os.environ.get(URL_VARIABLE) or None


@dataclass(frozen=True)
class BrokerAddress:
    """A broker, with the credentials for it and a search's place on it."""

    host: str
    port: int
    username: str | None = field(default=None, repr=False)
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None
    prefix: str = DEFAULT_PREFIX
    """What all topics begin with."""

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[\w.-]{1,64}(/[\w.-]{1,64}){0,7}", self.prefix, re.ASCII):
            raise InputError(
                f"--topic-prefix {self.prefix!r}: expected a name of letters, digits and . _ - "
                "or several such with / between them"
            )

    @property
    def events_topic(self) -> str:
        """Where the candidates go."""
        return f"{self.prefix}/events"

    @property
    def notices_topic(self) -> str:
        """Where their notices go, in the IGWN's schema."""
        return f"{self.prefix}/notices"

    def __str__(self) -> str:
        scheme = "mqtts" if self.tls else "mqtt"
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{scheme}://{host}:{self.port}"

    @classmethod
    def from_args(cls, args: argparse.Namespace, default: str = DEFAULT_URL) -> "BrokerAddress":
        """Read the options, and the environment for what they leave open."""
        _warn_of_unknown_variables(args)
        origin = f"${URL_VARIABLE}" if given_url(args) and not args.broker else "--broker"
        url = _split(_first(_places(args, "broker")) or default, origin)
        username = _first({origin: unquote(url.username or ""), **_places(args, "broker_username")})
        password = _password(args, {origin: unquote(url.password or "")})
        if password and not username:
            _log.warning("the broker's password has no effect without --broker-username")
        ca = _first(_places(args, "broker_ca"))
        cert = _first(_places(args, "broker_cert"))
        key = _first(_places(args, "broker_key"))
        if url.scheme != "mqtts" and (ca or cert or key):
            raise InputError(f"certificates are given, so {origin} must begin with mqtts://")
        return cls(
            host=url.hostname or "",
            port=url.port or _PORTS[url.scheme],
            username=username,
            password=password,
            tls=_tls(ca, cert, key) if url.scheme == "mqtts" else None,
            prefix=args.topic_prefix or DEFAULT_PREFIX,
        )


def _split(text: str, origin: str) -> SplitResult:
    """Return the parts of a URL that has a host, and nothing after its port."""
    try:
        url = urlsplit(text)
        # This is how a host's name is encoded on connecting, where a failure is no refusal.
        host = (url.hostname or "").encode("idna")
        has_more = url.path.strip("/") or url.query or url.fragment
        usable = url.scheme in _PORTS and host and url.port != 0 and not has_more
    except ValueError:
        usable = False
    if not usable:
        # The text may hold a password, so neither it nor the parser's complaint is shown.
        hint = ", with any / ? # in a password as %2F %3F %23" if "@" in text else ""
        raise InputError(f"{origin} must be mqtt://HOST:PORT or mqtts://HOST:PORT{hint}")
    return url


def _places(args: argparse.Namespace, dest: str) -> dict[str, str]:
    """Return what an option and then its environment variable say, by their names."""
    variable = f"STREAM_RP_{dest.upper()}"
    return {
        f"--{dest.replace('_', '-')}": str(getattr(args, dest) or ""),
        f"${variable}": os.environ.get(variable, ""),
    }


def _first(places: dict[str, str]) -> str | None:
    """Return the first value that is given, and warn of later ones that differ from it."""
    given = {place: value for place, value in places.items() if value}
    if not given:
        return None
    winner = next(iter(given))
    for place, value in given.items():
        if value != given[winner]:
            _log.warning("%s has no effect: what %s gives is used", place, winner)
    return given[winner]


def dashboard_password(args: argparse.Namespace) -> str | None:
    """Return the password that a file or the environment gives the dashboard."""
    in_file = {}
    if path := _first(_places(args, "dashboard_password_file")):
        in_file[path] = _read_password(path)
        if not in_file[path]:
            raise InputError(f"{path}: the dashboard's password file is empty")
    return _first({**in_file, f"${_DASHBOARD_VARIABLE}": os.environ.get(_DASHBOARD_VARIABLE, "")})


def _read_password(path: str) -> str:
    with reading(path), open_text(Path(path), most_bytes=_LONGEST_CREDENTIAL_BYTES) as file:
        return file.read().strip("\r\n")


def _password(args: argparse.Namespace, in_url: dict[str, str]) -> str | None:
    """Return the password in a file, or else in the URL, or else in the environment."""
    in_file = {}
    if path := _first(_places(args, "broker_password_file")):
        in_file[path] = _read_password(path)
        if not in_file[path]:
            _log.warning("%s: the password file is empty", path)
    variable = f"{URL_VARIABLE}_PASSWORD"
    return _first({**in_file, **in_url, f"${variable}": os.environ.get(variable, "")})


def _warn_of_unknown_variables(args: argparse.Namespace) -> None:
    """Warn of variables that are meant for us and that nothing reads.

    Not every STREAM_RP_ is meant for us: Kubernetes names variables after a cluster's services.
    """
    for name in sorted(os.environ.keys() - _VARIABLES):
        if not name.startswith("STREAM_RP_"):
            continue
        names_option = name.removeprefix("STREAM_RP_").lower() in vars(args)
        misspelt = difflib.get_close_matches(name, _VARIABLES, cutoff=0.9)
        if name.startswith(URL_VARIABLE) or names_option or misspelt:
            _log.warning("$%s has no effect: the variables are %s", name, ", ".join(_VARIABLES))


def _tls(ca: str | None, cert: str | None, key: str | None) -> ssl.SSLContext:
    if key and not cert:
        _log.warning("--broker-key has no effect without --broker-cert")
    for path in filter(None, (ca, cert, cert and key)):
        # ssl does not say which file it could not open.
        with reading(path):
            Path(path).open("rb").close()
    try:
        context = ssl.create_default_context(cafile=ca)
        if cert:
            context.load_cert_chain(cert, key)
    except OSError as error:
        names = ", ".join(filter(None, (ca, cert, key)))
        raise InputError(f"{names}: not usable as TLS certificates ({error})") from error
    return context
