"""Reads FLIR's FFF frames: alone, end to end in a .seq, or inside a radiometric JPEG.

FLIR publishes no specification. The offsets are those that ExifTool and flirpy use.
"""

import io
import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from caprig.formats.thermal.thermogram import MAX_PIXELS, Calibration, Thermogram
from caprig_bus.errors import CaprigError

MAGIC = b"FFF\0"
_IMAGE, _CAMERA = 0x01, 0x20
_ZERO = 273.15


def _damaged(what: str) -> CaprigError:
    return CaprigError(f"the FLIR data is damaged: {what}; export the file again")


def _record_order(record: bytes) -> str:
    """Each record has a byte order of its own: the one in which it starts with a small number."""
    return "<" if record[0] else ">"


@dataclass(frozen=True)
class _Camera:
    """The calibration, and the scene as the operator described it. Temperatures are in kelvin."""

    emissivity: float
    reflected: float
    air: float
    air_transmission: float
    window: float
    window_transmission: float
    r1: float
    r2: float
    b: float
    f: float
    o: float

    @classmethod
    def of(cls, record: bytes) -> "_Camera":
        order = _record_order(record)
        emissivity, distance, reflected, air, window, through, _, humidity = struct.unpack_from(
            order + "8f", record, 0x20
        )
        r1, b, f = struct.unpack_from(order + "3f", record, 0x58)
        a1, a2, b1, b2, x = struct.unpack_from(order + "5f", record, 0x70)
        o, r2 = struct.unpack_from(order + "if", record, 0x308)
        # Some cameras store the humidity as a percentage.
        humidity, c = humidity / 100 if humidity > 2 else humidity, air - _ZERO
        water = math.sqrt(humidity * math.exp(1.5587 + 0.06939 * c - 2.7816e-4 * c**2 + 6.8455e-7 * c**3))
        path = math.sqrt(distance / 2)
        half = x * math.exp(-path * (a1 + b1 * water)) + (1 - x) * math.exp(-path * (a2 + b2 * water))
        if not (
            0 < emissivity <= 1
            and 0 < through <= 1
            and 0 < half < 1.01
            and 100 < b < 1e5
            and 75 < reflected < 3e3
        ):
            raise _damaged("its emissivity, transmission or calibration is impossible")
        return cls(emissivity, reflected, air, half, window, through, r1, r2, b, f, o)

    def _signal(self, kelvin: float) -> float:
        return self.r1 / (self.r2 * (math.exp(self.b / kelvin) - self.f)) - self.o

    def celsius(self, counts: NDArray[np.uint16], emissivity: float) -> NDArray[np.float32]:
        """Undo, from the camera outwards: half the air, the window, the other half, and the reflection."""
        air = (self.air_transmission, self.air)
        gain, offset = 1.0, 0.0
        for share, kelvin in (
            air,
            (self.window_transmission, self.window),
            air,
            (emissivity, self.reflected),
        ):
            if share != 1:
                gain, offset = gain / share, (offset - (1 - share) * self._signal(kelvin)) / share
        with np.errstate(all="ignore"):
            kelvins = self.b / np.log(self.r1 / (self.r2 * (counts * gain + offset + self.o)) + self.f)
            return np.asarray(kelvins - _ZERO, np.float32)


def _counts(record: bytes) -> NDArray[np.uint16]:
    order = _record_order(record)
    columns, rows = struct.unpack_from(order + "2H", record, 2)
    payload = record[0x20:]
    if not 0 < rows * columns <= MAX_PIXELS:
        raise _damaged(f"it claims {rows} by {columns} pixels")
    if payload.startswith(b"\x89PNG"):
        with Image.open(io.BytesIO(payload), formats=["PNG"]) as png:
            if png.size != (columns, rows) or not png.mode.startswith("I"):
                raise _damaged("its PNG image is not the 16-bit frame that it describes")
            counts = np.asarray(png).astype(np.uint16)
        # Most cameras, but not all, swap the bytes in the PNG. The wrong order turns a scene into noise.
        return min(counts.byteswap(), counts, key=lambda each: np.abs(np.diff(each.astype(np.int32))).sum())
    if len(payload) < 2 * rows * columns:
        if payload.startswith(b"\xff\xd8"):
            raise CaprigError(
                "its frames are JPEG-LS (.csq), which caprig cannot read; save the recording as .seq"
            )
        raise _damaged("its image is shorter than its size says")
    return np.frombuffer(payload, order + "u2", rows * columns).reshape(rows, columns)


def _records(file: BinaryIO, start: int, size: int) -> tuple[dict[int, bytes], int]:
    """Return the image and camera records of the frame at `start`, and where the frame ends."""

    def read(offset: int, length: int) -> bytes:
        if start + offset + length > size:
            raise _damaged("a frame is cut short")
        file.seek(start + offset)
        return file.read(length)

    header = read(0, 64)
    order = next(
        (order for order in "<>" if 100 <= struct.unpack_from(order + "I", header, 0x14)[0] < 200), None
    )
    if order is None or not header.startswith(MAGIC):
        raise _damaged("a frame has no valid header")
    directory, entries = struct.unpack_from(order + "2I", header, 0x18)
    records, end = {}, max(64, directory + 32 * entries)
    for kind, offset, length in struct.iter_unpack(order + "H10x2I12x", read(directory, 32 * entries)):
        if kind:
            end = max(end, offset + length)
        if kind in (_IMAGE, _CAMERA) and kind not in records:
            records[kind] = read(offset, length)
    return records, start + end


def frames(file: BinaryIO, *, apparent: bool = False) -> Iterator[Thermogram]:
    """Read frame by frame. `apparent` ignores the stored emissivity, for a reader that corrects it itself."""
    size, start, camera = file.seek(0, io.SEEK_END), 0, None
    while start < size:
        records, start = _records(file, start, size)
        if _CAMERA in records:
            camera = _Camera.of(records[_CAMERA])
        if _IMAGE in records:
            if camera is None:
                raise CaprigError("its FLIR frame has no calibration; export it as a radiometric file")
            emissivity = 1.0 if apparent else camera.emissivity
            calibration = Calibration(emissivity, camera.reflected - _ZERO, camera.b)
            yield Thermogram(camera.celsius(_counts(records[_IMAGE]), emissivity), "degC", calibration)
        # Frames may be padded. The magic is sought only there, since it can also occur among the pixels.
        file.seek(start)
        padding = file.read(4096)
        if MAGIC in padding:
            start += padding.index(MAGIC)
        elif start + len(padding) >= size:
            return


def from_jpeg(file: BinaryIO) -> BinaryIO:
    """Join the FFF frame that a radiometric JPEG carries in its APP1 segments."""
    chunks, last = {}, 0
    file.seek(2)
    while len(head := file.read(4)) == 4 and head[0] == 0xFF and head[1] != 0xDA:
        segment = file.read(max(0, int.from_bytes(head[2:]) - 2))
        if head[1] == 0xE1 and segment.startswith(b"FLIR\0") and len(segment) > 8:
            chunks[segment[6]], last = segment[8:], segment[7]
    if not chunks:
        raise CaprigError(
            "this JPEG holds no FLIR temperatures, only a picture; use the camera's radiometric original"
        )
    if sorted(chunks) != list(range(last + 1)):
        raise _damaged("part of it is missing from the JPEG")
    return io.BytesIO(b"".join(chunks[index] for index in sorted(chunks)))
