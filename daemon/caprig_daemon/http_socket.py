"""Binds the HTTP port in the daemon, so that a port in use is refused before anything starts."""

import errno
import socket
from pathlib import Path

from caprig_bus.errors import CaprigError
from caprig_daemon.config.tables import HttpTable


def bind(http: HttpTable) -> socket.socket:
    family = socket.AF_INET6 if ":" in http.host else socket.AF_INET
    try:
        return socket.create_server((http.host, http.port), family=family)
    except OSError as error:
        cause = "is in use" if error.errno == errno.EADDRINUSE else f"cannot be opened ({error.strerror})"
        raise CaprigError(
            f"HTTP port {http.port} on {http.host} {cause}; choose another with --http-port"
        ) from None


def address(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def read_token(http: HttpTable, folder: Path) -> str:
    if http.token_file is None:
        return ""
    path = folder / http.token_file
    try:
        token = path.read_text(encoding="utf-8-sig").strip()
    except (OSError, UnicodeError) as error:
        raise CaprigError(
            f"http.token_file: {path} cannot be read: {getattr(error, 'strerror', error)}"
        ) from None
    if len(token) < 16 or not (token.isascii() and token.isprintable()):
        raise CaprigError(f"http.token_file: {path} must hold one line of at least 16 ASCII characters")
    return token
