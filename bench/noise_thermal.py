"""The share of one core that the noise and thermal nodes take at full rate, previews and results included."""

import os
import time

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

from caprig_bus.messages import Channel, Frame, Step
from caprig_dsp.nodes.catalogue import make_node

SECONDS = 120


def noise_frames() -> list[Frame]:
    rate, channel, step = 102_400, Channel("voltage", "V", 1.2e-8, limit=0.1), Step("A", 1, "noise")
    blocks = np.random.default_rng(0).normal(4e6, 200, (10 * SECONDS, 1, rate // 10)).astype(np.int32)
    return [
        Frame(
            "raw.noise.A", 0, 0, rate, (channel,), block, (step,), n, "done" if n == len(blocks) - 1 else ""
        )
        for n, block in enumerate(blocks)
    ]


def camera_frames() -> list[Frame]:
    """Forty cells of 40 by 32 pixels, each corrected for emissivity and against a reference field."""
    corners = [(30 + 52 * (n // 8), 8 + 48 * (n % 8)) for n in range(40)]
    cold = np.random.default_rng(0).normal(29_600, 6.5, (97, 1, 288, 384))
    rows, columns = np.indices((288, 384))
    spots = sum(500 * np.exp(-((rows - r - 20) ** 2 + (columns - c - 16) ** 2) / 72) for r, c in corners)
    channels, frames = (Channel("temperature", "degC", 0.01, -273.15),), []
    for stage, images, seconds in (("baseline", cold, 20), ("heating", cold + spots, SECONDS - 20)):
        counts = images.astype(np.uint16)
        settings = [
            {"region": [r, r + 40, c, c + 32], "reference": [0, 16, 0, 16], "emissivity": 0.8}
            for r, c in corners
        ]
        steps = tuple(
            Step(str(n), n, "thermal", stage=stage, settings=each) for n, each in enumerate(settings)
        )
        notes = {"current": {step.cell: 1.4 for step in steps}}
        for n in range(len(frames), len(frames) + 60 * seconds):
            frames.append(Frame("raw.camera.C", n / 60, n, 60, channels, counts[n % 97], steps, notes=notes))
    return [*frames, Frame("raw.camera.C", SECONDS, 0, 60, channels, counts[0, :0])]


def measure(name: str, frames: list[Frame], results: int) -> None:
    node = make_node(name, {})
    node.warm_up()
    began = time.process_time()
    found = sum(
        bool(result.quantities) for frame in frames for result in node.feed(frame) if not result.preview
    )
    print(f"{name}: {(time.process_time() - began) / SECONDS:.1%} of a core")
    assert found == results


if __name__ == "__main__":
    measure("noise", noise_frames(), 1)
    measure("thermal", camera_frames(), 40)
