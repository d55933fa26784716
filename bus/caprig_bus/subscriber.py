"""The gap-free subscriber: every message once and in order for each stream, or an explicit gap."""

import math
import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import zmq

from caprig_bus import wire
from caprig_bus.address import Address, NoDaemon
from caprig_bus.errors import CaprigError
from caprig_bus.messages import Gap, Message
from caprig_bus.requester import Busy, Requester, close_watched, open_socket, watch_socket
from caprig_bus.shapes import WireError

Start = Literal["beginning", "now", "latest"] | Mapping[str, int]
_GROUPED = ("result", "event", "preview")
#: Live messages that may queue here, and that are taken between two replays.
_QUEUE = 256
#: Seconds without a heartbeat, or without a reply, after which the connection is made anew.
_SILENCE, _PATIENCE = 5.0, 30.0
_RETRY = 0.25
#: Seconds that one blocking receive may take, after which the connection is looked at.
_LISTEN = 1.0
_NOBLOCK = int(zmq.NOBLOCK)


def follows(prefixes: Sequence[str], stream: str) -> bool:
    """Say whether any topic of a stream can begin with one of the prefixes."""
    if stream in _GROUPED:
        return any(f"{stream}.".startswith(prefix) or prefix.startswith(f"{stream}.") for prefix in prefixes)
    return stream.startswith(tuple(prefixes))


def check_prefixes(prefixes: Sequence[object]) -> None:
    """Refuse a prefix that no topic can have, since its subscriber would wait for ever."""
    groups = [f"{name}." for name in ("raw", *_GROUPED)]
    for prefix in prefixes:
        if not isinstance(prefix, str):
            raise CaprigError(f"give each prefix as a text of its own, not {prefix!r}")
        if not prefix.isprintable() or not any(prefix.startswith(g) or g.startswith(prefix) for g in groups):
            raise CaprigError(f"no topic begins with {prefix!r}; topics begin with {', '.join(groups)}")


def _check_start(start: object) -> None:
    if isinstance(start, Mapping):
        if not all(isinstance(stream, str) and type(seq) is int for stream, seq in start.items()):
            raise CaprigError(f"a cursor maps streams to whole numbers, unlike {start!r}")
    elif start not in ("beginning", "now", "latest"):
        raise CaprigError(f'start is "beginning", "now", "latest" or a cursor, not {start!r}')


def _receive(socket: "zmq.Socket[bytes]", flags: int) -> list[bytes | memoryview]:
    """Take a message without copying its array, at half the cost of `recv_multipart`."""
    part = socket.recv(flags, copy=False)
    parts: list[bytes | memoryview] = [part.bytes]
    while part.more:
        part = socket.recv(copy=False)
        parts.append(part.buffer)
    return parts


class Subscription:
    """Messages whose topics begin with given prefixes. It outlives a restart of the daemon.

    A live message is taken only if it is the next of its stream. Otherwise it, or the heartbeat, shows that
    the stream is behind, and the daemon is asked to replay it. Use a subscription from one thread.
    """

    def __init__(self, address: Address, prefixes: Sequence[str], start: Start, timeout: float) -> None:
        _check_start(start)
        self._prefixes = tuple(prefixes) or ("",)
        self._viewer = start == "latest"
        self._requester = Requester(address)
        self._live: zmq.Socket[bytes] | None = None
        self._monitor: zmq.Socket[bytes] | None = None
        self._ready: deque[Message] = deque()
        #: Streams that are behind, with their heads, in the order of their turns.
        self._behind: dict[str, int] = {}
        #: The stream being replayed, "" for a greeting, or None.
        self._asked: str | None = None
        self._asked_at = self._heard_at = self._retry_at = 0.0
        self._live_turns = 0
        self._refusals = 0
        self.closed = False
        try:
            greeting = self._requester.call("hello", {}, timeout)
            self._store_id = greeting["store"]
            #: By stream, the last sequence number that is ready or was handed out.
            self._taken: dict[str, int] = self._first_cursor(start, greeting["heads"])
            self._join(greeting)
        except BaseException:
            self.close()
            raise

    @property
    def cursor(self) -> dict[str, int]:
        """By stream, the last sequence number handed out. Give it as `start` to go on from here."""
        waiting = {message.stream: message.seq - 1 for message in reversed(self._ready) if message.seq}
        return self._taken | waiting

    @property
    def connected(self) -> bool:
        """Whether the daemon was heard from lately."""
        return self._live is not None

    def get(self, timeout: float | None = None) -> Message | None:
        """Return the next message, or None if none comes within `timeout` seconds."""
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        if self._viewer:
            self._conflate()
        while not self._ready and not self.closed:
            # With nothing to ask for, one blocking receive costs less than trying, polling and trying again.
            in_step = self._live is not None and self._asked is None and not self._behind
            if in_step and deadline - time.monotonic() > _LISTEN:
                if not self._take_live(0):
                    self._wait(0.0)
                continue
            busy = self._advance()
            left = deadline - time.monotonic()
            if self._ready or (left <= 0 and not busy) or left < -0.1:
                break
            if not busy:
                self._wait(left)
        return self._ready.popleft() if self._ready else None

    def __iter__(self) -> Iterator[Message]:
        while (message := self.get()) is not None:
            yield message

    def close(self) -> None:
        self.closed = True
        self._disconnect()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _first_cursor(self, start: Start, heads: dict[str, int]) -> dict[str, int]:
        if isinstance(start, str):
            return {
                name: head for name, head in heads.items() if start == "now" and follows(self._prefixes, name)
            }
        for stream, seq in start.items():
            if not 0 <= seq <= heads.get(stream, 0):
                raise CaprigError(
                    f"this rig's {stream} has not reached {seq}; is the cursor from another rig?"
                )
        return dict(start)

    def _join(self, greeting: dict[str, Any]) -> None:
        if greeting["store"] != self._store_id or any(
            seq > greeting["heads"].get(stream, 0) for stream, seq in self._taken.items()
        ):
            if not self._viewer:
                raise CaprigError(f"the data of {self._requester.address.name} was replaced; subscribe again")
            self._store_id, self._taken = greeting["store"], {}
        self._behind = {}
        endpoints = self._requester.endpoints
        self._live = live = open_socket(zmq.SUB, endpoints)
        live.rcvhwm, live.rcvtimeo = _QUEUE, round(1000 * _LISTEN)
        # Not ZeroMQ but a new greeting reconnects, since another daemon with other data may have come.
        live.reconnect_ivl = 10**9
        self._monitor = watch_socket(live, zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED)
        # Results and events are each numbered as one stream, so a hole shows only to one who takes them all.
        groups = [f"{name}." for name in _GROUPED if follows(self._prefixes, name)]
        for prefix in (wire.HEADS.decode(), *groups, *self._prefixes):
            live.subscribe(prefix.encode()[: wire.MAX_TOPIC])
        live.connect(
            endpoints.publish or f"{endpoints.request.rpartition(':')[0]}:{greeting['publish_port']}"
        )
        self._heard_at = time.monotonic()
        self._note_heads(greeting["heads"] | ({"preview": 1} if self._viewer else {}))

    def _disconnect(self) -> None:
        self._requester.close()
        if self._live is not None:
            close_watched(self._live, self._monitor)
        self._live = self._monitor = self._asked = None

    def _advance(self) -> bool:
        """Do what can be done without waiting. Return whether there was anything."""
        # Replies and live messages take turns, so that catching up one stream starves no other.
        if (self._behind or self._live is None) and self._live_turns <= 0:
            self._live_turns = _QUEUE
            if self._converse():
                return True
        return self._take_live() or self._converse()

    def _conflate(self) -> None:
        """Take all that has come, and keep the newest of each topic."""
        for _ in range(8 * _QUEUE):
            self._ready = deque({message.topic: message for message in self._ready}.values())
            if self.closed or not self._advance():
                break

    def _converse(self) -> bool:
        """Take a reply if one has come, and keep a request out while there is something to ask."""
        try:
            reply = None if self._asked is None else self._requester.receive()
            if reply is not None:
                stream, self._asked = self._asked, None
                if stream:
                    self._take_replay(stream, reply)
                else:
                    self._join(reply)
                if stream or not self._behind:
                    self._refusals = 0
            if self._asked is None and time.monotonic() >= self._retry_at:
                self._ask()
        except CaprigError as error:
            self._retry_at, self._asked = time.monotonic() + _RETRY, None
            if not isinstance(error, Busy):
                self._disconnect()
                # An absent daemon is waited for. Any other error is the user's to see, unless it passes.
                self._refusals = 0 if isinstance(error, NoDaemon) else self._refusals + 1
                if self._refusals > 2:
                    raise
            return False
        return reply is not None

    def _ask(self) -> None:
        if self._live is None:
            self._requester.send("hello", {})
            self._asked = ""
        elif self._behind:
            self._asked = stream = next(iter(self._behind))
            arguments = {"stream": stream, "after": self._taken.get(stream, 0), "prefixes": self._prefixes}
            self._requester.send("newest" if self._viewer else "replay", arguments)
        self._asked_at = time.monotonic()

    def _wait(self, left: float) -> None:
        now = time.monotonic()
        silent = self._live is not None and now - self._heard_at > _SILENCE
        if silent or (
            self._asked is not None and now - self._asked_at > (_PATIENCE if self._asked else _SILENCE)
        ):
            self._disconnect()
        watched = self._requester.sockets if self._asked is not None else [self._monitor]
        sockets = [socket for socket in (self._live, *watched) if socket is not None]
        pause = min(left, self._retry_at - now if self._retry_at > now else 1.0)
        if sockets:
            ready = zmq.zmq_poll([(socket, zmq.POLLIN) for socket in sockets], math.ceil(pause * 1000))
            if [socket for socket, _ in ready] == [self._monitor]:
                self._disconnect()
                self._retry_at = time.monotonic() + _RETRY
        elif self._retry_at > now:
            time.sleep(pause)

    def _take_live(self, flags: int = _NOBLOCK) -> bool:
        if self._live is None:
            return False
        try:
            parts = _receive(self._live, flags)
        except zmq.Again:
            return False
        self._live_turns -= 1
        self._heard_at = time.monotonic()
        try:
            if parts[0] == wire.HEADS and len(parts) == 3:
                self._note_heads(wire.unpack(parts[1])["heads"])
            else:
                self._take(wire.decode(parts))
        except WireError:
            pass  # It leaves a hole, like any lost message, and the replay reports it.
        return True

    def _note_heads(self, heads: Mapping[str, int]) -> None:
        for stream, head in heads.items():
            if head > self._taken.get(stream, 0) and follows(self._prefixes, stream):
                self._behind[stream] = max(head, self._behind.get(stream, 0))

    def _take(self, message: Message, replayed: bool = False) -> None:
        stream, last_seq = message.stream, wire.last_seq(message)
        if message.seq:
            taken = self._taken.get(stream, 0)
            if last_seq <= taken:
                return
            if message.seq > taken + 1 and not replayed:
                self._note_heads({stream: last_seq})
                return
            self._taken[stream] = last_seq
            if isinstance(message, Gap) and message.seq <= taken:
                message = replace(message, seq=taken + 1)
        if isinstance(message, Gap) or message.topic.startswith(self._prefixes):
            self._ready.append(message)

    def _take_replay(self, stream: str, reply: dict[str, Any]) -> None:
        if reply["store"] != self._store_id:
            # Another daemon has answered, with other data. A new greeting finds out what is left.
            self._disconnect()
            return
        for parts in reply["messages"]:
            self._take(wire.decode_stored(parts), replayed=True)
        head = self._behind.pop(stream, 0)
        if stream != "preview":
            self._taken[stream] = max(reply["last_seq"], self._taken.get(stream, 0))
            self._note_heads({stream: max(head, reply["head"])})
