"""A Lepton's frames, for the stand-in for OpenCV in fake_opencv/."""

from pathlib import Path

import numpy as np

FAKE_OPENCV = Path(__file__).with_name("fake_opencv")


class LeptonEmulator:
    def __init__(self, path, shape=(120, 160)):
        self.path, self.shape, self.counter = path, shape, 0xFFFE

    def show(
        self, celsius, *, step=0.01, status=0x30, uptime=600_000, shutter_at=0, tlinear=1, emissivity=8192
    ):
        """Make this the frame that the camera repeats."""
        self.counter += 3
        columns = self.shape[1]
        telemetry = np.zeros(320 if columns == 160 else 240, "<u2")
        for word, value in ((1, uptime), (3, status), (20, self.counter), (30, shutter_at)):
            telemetry[word : word + 2] = np.array([value], "<u4").view("<u2")
        telemetry[[99, 208, 209]] = emissivity, tlinear, step == 0.01
        pixels = np.rint((np.broadcast_to(celsius, self.shape) + 273.15) / step).astype("<u2")
        np.save(
            temporary := self.path.with_name("next.npy"), np.vstack([pixels, telemetry.reshape(-1, columns)])
        )
        temporary.replace(self.path)
