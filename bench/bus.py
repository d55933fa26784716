"""The bus beside bare pyzmq: python bench/bus.py

Each sender feeds a receiver in another process over ipc, with a few frames in flight so that none is dropped.
The receiver checks every frame. "bus" is the codec, the publisher and the gap-free subscriber. "journalled"
is the whole of Hub.send, beside a loop that appends to a file and sends.
"""

import multiprocessing
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
import zmq

import caprig
from caprig_bus import wire
from caprig_bus.messages import Channel, Frame, Step
from caprig_daemon.hub import Hub
from caprig_daemon.hub.settings import BusSettings, StorageSettings

SIZES = {"200 kB": 200_000, "4 MB": 4_000_000}
TOTAL = 400_000_000
ROUNDS = 5
#: Frames between two acknowledgements. Two such bursts are in flight.
BURST = 10
CHANNELS = (Channel("voltage", "V", 1e-4, limit=5.0), Channel("current", "A", 1e-4, limit=1.0))
SEGMENT = {"start": 0, "samples": 2_500_000, "frequencies": [0.1, 0.5, 2.0, 10.0, 50.0, 200.0, 1000.0]}
STEPS = (Step("A", 1, "multisine", settings={"segments": [SEGMENT], "amplitude": 0.5, "rated_voltage": 2.7}),)
Send = Callable[[Any, int], object]


def receive(pipe: Connection) -> None:
    while job := pipe.recv():
        ours, folder, count = job
        with ExitStack() as stack:
            if ours:
                messages = stack.enter_context(caprig.connect(folder)).subscribe("raw.")
                arrays = (message.data[0] for message in messages if isinstance(message, Frame))
            else:
                socket = stack.enter_context(zmq.Context.instance().socket(zmq.SUB))
                socket.subscribe(b"")
                socket.connect(f"ipc://{folder}/bare.sock")
                arrays = bare_arrays(socket)
            time.sleep(0.3)
            pipe.send(0)
            total = 0
            for number in range(1, count + 1):
                total += int(next(arrays)[0])
                if number % BURST == 0:
                    pipe.send(total)


def bare_arrays(socket: "zmq.Socket[bytes]") -> Iterator[Any]:
    while True:
        yield np.frombuffer(socket.recv_multipart(copy=False)[2].buffer, np.int16)


@contextmanager
def bare_sender(folder: Path, journalled: bool) -> Iterator[Send]:
    with zmq.Context() as context, context.socket(zmq.PUB) as socket, (folder / "raw").open("ab", 0) as file:
        socket.bind(f"ipc://{folder}/bare.sock")

        def send(data: Any, _: int) -> None:
            if journalled:
                file.write(data)
            socket.send_multipart([b"raw.ac.A", b"header", data], copy=False)

        yield send


@contextmanager
def our_sender(folder: Path, journalled: bool) -> Iterator[Send]:
    unused: Any = print
    callbacks = dict.fromkeys(("status", "command", "on_result", "on_failure"), unused)
    with Hub(folder, BusSettings(), StorageSettings(), description={}, **callbacks) as hub:

        def send(data: Any, seq: int) -> None:
            frame = Frame("raw.ac.A", 1.7e9 + seq, seq * data.shape[1], 250e3, CHANNELS, data, STEPS, seq)
            if journalled:
                hub.send(frame)
            else:
                hub._publisher.publish(frame.stream, seq, [wire.encode(frame, seq)])

        yield send


def rate(pipe: Connection, size: int, ours: bool, journalled: bool) -> float:
    """Return bytes a second."""
    count = TOTAL // size
    noise = np.random.default_rng(0).integers(-3000, 3000, (2, size // 4), np.int16)
    blocks = [noise + number for number in range(BURST)]
    with (
        tempfile.TemporaryDirectory() as name,
        (our_sender if ours else bare_sender)(Path(name), journalled) as send,
    ):
        pipe.send((ours, name, count))
        pipe.recv()
        began = time.perf_counter()
        for seq in range(1, count + 1):
            send(blocks[seq % BURST], seq)
            if seq % BURST == 0 and seq > BURST:
                pipe.recv()
        total = pipe.recv()
        seconds = time.perf_counter() - began
    if total != sum(int(block[0, 0]) for block in blocks) * (count // BURST):
        raise SystemExit("the receiver got other frames than were sent")
    return TOTAL / seconds


def main() -> None:
    pipe, far_end = multiprocessing.Pipe()
    receiver = multiprocessing.get_context("spawn").Process(target=receive, args=[far_end], daemon=True)
    receiver.start()
    print(f"Medians of {ROUNDS} alternating rounds of {TOTAL / 1e6:.0f} MB")
    for journalled, work, target in ((False, "bus", 80), (True, "journalled", 50)):
        for label, size in SIZES.items():
            pairs = [[rate(pipe, size, ours, journalled) for ours in (True, False)] for _ in range(ROUNDS)]
            ours, bare = (statistics.median(rates) / 1e6 for rates in zip(*pairs, strict=True))
            share = statistics.median(100 * first / second for first, second in pairs)
            print(
                f"{work:10} {label:6}  {ours:5.0f} MB/s  bare {bare:5.0f} MB/s  {share:3.0f} %  (target {target} %)"
            )
    pipe.send(None)
    receiver.join()


if __name__ == "__main__":
    main()
