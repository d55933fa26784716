"""Follows a rig in a terminal: a live screen, or a line for each message."""

import os
import sys
import threading
import time
from collections.abc import Callable

from rich.text import Text

from caprig.board import Board, clock, render
from caprig.client import Client
from caprig.printing import PLUS_MINUS, plain, summary
from caprig_bus.address import NoDaemon
from caprig_bus.messages import Event, Frame, Message, Result
from caprig_bus.subscriber import Subscription

DEFAULT_PREFIXES = ("result.", "event.")
#: Seconds between two drawings, and for which a page of cells is shown.
_REFRESH, _PAGE = 0.5, 4.0


def follow(client: Client, stop: threading.Event, header: str) -> None:
    """Show the rig under a header until `stop` is set. Print new messages as lines if there is no terminal."""
    terminal = has_terminal()
    while not stop.is_set():
        try:
            if terminal:
                messages = client.subscribe("result.", start="latest")
            else:
                messages = client.subscribe(*DEFAULT_PREFIXES, start="now")
        except NoDaemon:
            stop.wait(0.1)
            continue
        with messages:
            if terminal:
                _show_screen(client, messages, stop, header)
            else:
                print(f"{header}\n{PLUS_MINUS}".lstrip(), flush=True)
                print_lines(messages, line, stop)


def has_terminal() -> bool:
    return sys.stdout.isatty() and os.environ.get("TERM") != "dumb"


def line(message: Message) -> str:
    """Put a message on one line, after its time in UTC."""
    seconds = (
        (message.origin.time if message.origin else 0.0) if isinstance(message, Result) else message.time
    )
    if isinstance(message, Result):
        text = "; warning: ".join([summary(message), *message.warnings])
    elif isinstance(message, Event):
        text = message.text if message.severity == "info" else f"{message.severity.upper()}: {message.text}"
    elif isinstance(message, Frame):
        size = " x ".join(map(str, message.data.shape))
        text = " ".join([f"#{message.seq}", size, *{step.kind for step in message.steps}, message.end])
    else:
        text = f"GAP #{message.seq} to #{message.last_seq}: {message.reason}"
    return plain(f"{clock(seconds) if seconds else '-':19}  {message.topic.rstrip('.')}  {text}".rstrip())


def print_lines(messages: Subscription, form: Callable[[Message], str], stop: threading.Event) -> None:
    """Print each message, and say on standard error when the daemon goes and comes."""
    connected = True
    encoding = sys.stdout.encoding or "utf-8"
    while not stop.is_set():
        if (message := messages.get(0.25)) is not None:
            print(form(message).encode(encoding, "backslashreplace").decode(encoding), flush=True)
        if messages.connected != connected and not stop.is_set():
            connected = messages.connected
            print(
                "caprig: the daemon", "is back" if connected else "is silent; waiting for it", file=sys.stderr
            )


def _show_screen(client: Client, messages: Subscription, stop: threading.Event, header: str) -> None:
    from rich.console import Console
    from rich.live import Live

    console, board, heard = Console(highlight=False), Board(), time.monotonic()
    encoding = console.encoding
    with Live(console=console, auto_refresh=False) as live:
        while not stop.is_set():
            try:
                board.status, board.stale, heard = client.status(), "", time.monotonic()
                board.events = list(client.events(limit=3, newest_first=True))[::-1]
            except NoDaemon:
                board.stale = f"no answer from the daemon for {time.monotonic() - heard:.0f} s"
            deadline = time.monotonic() + _REFRESH
            while time.monotonic() < deadline and isinstance(result := messages.get(0.02), Result):
                board.results[result.cell, result.kind] = result
            width, height = console.size
            head = [part for text in header.splitlines() for part in Text(plain(text)).wrap(console, width)]
            screen = Text("\n").join(render(board, head, width, height - 1, int(time.monotonic() / _PAGE)))
            screen.plain = screen.plain.encode(encoding, "replace").decode(encoding)
            live.update(screen, refresh=True)
            stop.wait(_REFRESH)
