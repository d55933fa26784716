"""`caprig dashboard`: the dashboard and metrics of a remote or stopped rig."""

import ipaddress
import socket
from pathlib import Path
from typing import Annotated

import typer

from caprig.cli.options import RigAddress
from caprig_bus.errors import CaprigError


def dashboard(
    rig: RigAddress,
    host: Annotated[
        str, typer.Option(help="The address to listen on. Any but loopback needs a token.")
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free port.")] = 9760,
    token_file: Annotated[
        Path | None, typer.Option(help="A file with the token that readers must give.")
    ] = None,
    allow_host: Annotated[
        list[str] | None,
        typer.Option(help="A further name by which browsers reach this server. May be repeated."),
    ] = None,
) -> None:
    """Serve the dashboard and /metrics of a remote or stopped rig.

    A running daemon serves its own: see 'caprig status'.
    """
    from caprig.client import connect
    from caprig.web.server import serve

    token = _read_token(token_file) if token_file else ""
    with connect(rig) as client:
        if "://" not in rig:
            client.describe()
    with _listen(host, port, bool(token)) as listener:
        shown = f"[{host}]" if ":" in host else host
        print(
            f"Dashboard and /metrics at http://{shown}:{listener.getsockname()[1]}/ (Ctrl-C stops)",
            flush=True,
        )
        serve(rig, listener, [host, *(allow_host or ())], token)


def _read_token(path: Path) -> str:
    from caprig.formats.text import read_text

    try:
        words = read_text(path).split()
    except CaprigError as error:
        raise CaprigError(f"{path}: {error}") from None
    if len(words) != 1:
        raise CaprigError(f"{path} must hold one token with no spaces; make one with 'openssl rand -hex 24'")
    return words[0]


def _listen(host: str, port: int, has_token: bool) -> socket.socket:
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        if not has_token and not ipaddress.ip_address(address[0]).is_loopback:
            raise CaprigError(f"--host {host} opens the rig's data to the network; give --token-file as well")
        return socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (")[0]
        raise CaprigError(
            f"cannot listen on {host}:{port} ({cause}); choose another --host or --port"
        ) from None


def register(app: typer.Typer) -> None:
    app.command()(dashboard)
