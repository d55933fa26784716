"""Stands in for OpenCV and the kernel's video driver. The "device" is a file that `support.lepton` rewrites."""

import time
from pathlib import Path

import numpy as np

CAP_V4L2, CAP_PROP_FRAME_WIDTH, CAP_PROP_FRAME_HEIGHT, CAP_PROP_FOURCC, CAP_PROP_CONVERT_RGB = (
    200,
    3,
    4,
    6,
    16,
)
_Y16 = 0x20363159


class VideoCapture:
    def __init__(self, path, backend):
        self._path, self._opened = Path(path), backend == CAP_V4L2
        self._properties = {CAP_PROP_CONVERT_RGB: 1}

    def isOpened(self):  # noqa: N802
        return self._opened

    def set(self, key, value):
        self._properties[key] = value

    def read(self):
        time.sleep(0.02)
        try:
            frame = np.load(self._path)
        except OSError:
            return False, None
        asked = self._properties.get
        if (asked(CAP_PROP_FRAME_HEIGHT), asked(CAP_PROP_FRAME_WIDTH)) != frame.shape:
            frame = frame[: len(frame) // 60 * 60]
        if asked(CAP_PROP_FOURCC) != _Y16 or asked(CAP_PROP_CONVERT_RGB):
            frame = np.stack([(frame >> 8).astype(np.uint8)] * 3, axis=-1)
        return True, frame

    def release(self):
        self._opened = False
