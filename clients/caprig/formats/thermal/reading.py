"""Recognises a thermal file by its content, and reads it a frame at a time."""

import csv
import re
import struct
import tokenize
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageSequence

from caprig.formats.text import read_text
from caprig.formats.thermal import flir, matrix
from caprig.formats.thermal.thermogram import MAX_PIXELS, Thermogram
from caprig_bus.errors import CaprigError

_MAGIC: dict[str, tuple[bytes, ...]] = {
    "npy": (b"\x93NUMPY",),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "fff": (flir.MAGIC,),
    "jpeg": (b"\xff\xd8\xff",),
}
#: What numpy, Pillow, struct and csv raise at damaged input.
_DAMAGE = (
    *(ArithmeticError, EOFError, LookupError, OSError, SyntaxError, TypeError, ValueError, Warning),
    *(csv.Error, struct.error, tokenize.TokenError, Image.DecompressionBombError),
)


def binary_format(head: bytes) -> str | None:
    """Name the format of frames that a file's first eight bytes announce."""
    return next((name for name, magic in _MAGIC.items() if head.startswith(magic)), None)


def is_image(path: Path) -> bool:
    """Tell a camera's file, or a stack of frames, from a table."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(256)
    if binary_format(head) == "npy":
        return re.search(rb"'shape': \(\d+, \d+, \d+\)", head) is not None
    return binary_format(head) is not None


def _npy(path: Path) -> Iterator[Thermogram]:
    stack = np.load(path, mmap_mode="r", allow_pickle=False)
    if stack.ndim not in (2, 3) or stack.dtype.kind not in "fiu":
        raise CaprigError(
            f"it holds {stack.dtype} values of shape {stack.shape}; save numbers as [frame, row, column]"
        )
    yield from map(Thermogram, (stack[None] if stack.ndim == 2 else stack) if stack.size else ())


def _tiff(file: BinaryIO) -> Iterator[Thermogram]:
    with Image.open(file, formats=["TIFF"]) as tiff:
        for page in ImageSequence.Iterator(tiff):
            if not page.mode.startswith(("I", "F")) or page.width * page.height > MAX_PIXELS:
                raise CaprigError(
                    "this TIFF is a picture, not a frame of temperatures; export it as 16-bit radiometric"
                )
            yield Thermogram(np.asarray(page), "unstated" if page.mode == "F" else "counts")


def _by_content(path: Path, apparent: bool) -> Iterator[Thermogram]:
    if not path.is_file():
        raise CaprigError("there is no such file; check the path")
    with path.open("rb") as file:
        head = file.read(8)
        file.seek(0)
        found = binary_format(head)
        if found == "npy":
            yield from _npy(path)
        elif found == "tiff":
            yield from _tiff(file)
        elif found == "fff":
            yield from flir.frames(file, apparent=apparent)
        elif found == "jpeg":
            yield from flir.frames(flir.from_jpeg(file), apparent=apparent)
        elif head.startswith((b"PK\3\4", b"\x89PNG")):
            raise CaprigError(
                "archives, workbooks and pictures are not read as frames; save .npy, CSV or 16-bit TIFF"
            )
        else:
            yield from matrix.frames(read_text(path))


def _next(frames: Iterator[Thermogram]) -> Thermogram | None:
    try:
        with warnings.catch_warnings():
            # Pillow warns of a directory that is cut short, and then drops the pages after it.
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", "Corrupt EXIF|Truncated File|Possibly corrupt")
            return next(frames, None)
    except PermissionError:
        raise CaprigError("permission to read it is denied; check its owner and mode") from None
    except _DAMAGE as error:
        cause = " ".join(str(error).split())[:80]
        raise CaprigError(
            f"it is damaged, cut short or not plain numbers ({cause}); export it again"
        ) from None


def in_celsius(
    frame: Thermogram, scale: float | None, offset: float | None, *, check: bool = True
) -> Thermogram:
    """Apply a scale and an offset. `check` refuses values that seem to be in another unit."""
    if frame.unit == "counts" and scale is None:
        raise CaprigError(
            "a 16-bit TIFF does not say what a count is worth; give the kelvins per count as the scale "
            "(--scale 0.04 or 0.01 for most FLIR cameras)"
        )
    if frame.unit == "degC" and (scale, offset) != (None, None):
        raise CaprigError("it states its own temperatures; leave out the scale and the offset")
    with np.errstate(all="ignore"):
        pixels = np.array(frame.pixels, np.float32)
        if (scale, offset) != (None, None):
            pixels = pixels * np.float32(scale or 1) + np.float32(-273.15 if offset is None else offset)
    if check and frame.unit != "degC" and offset is None:
        _require_likely(pixels)
    return replace(frame, pixels=pixels, unit="degC")


def _require_likely(pixels: NDArray[np.float32]) -> None:
    known = pixels[np.isfinite(pixels)]
    if len(known) and not -100 < (usual := np.median(known.astype(np.float64))) < 200:
        raise CaprigError(
            f"its usual value would be {usual:.5g} degrees C; give the right scale and offset "
            "(--scale 1 for kelvins, --offset 0 if they are degrees C)"
        )


def read_frames(
    path: Path, scale: float | None = None, offset: float | None = None, *, apparent: bool = False
) -> Iterator[Thermogram]:
    """Yield float32 frames in degrees C, which are `stored * scale + offset` where either is given.

    The offset defaults to absolute zero. `apparent` reads FLIR files as if their emissivity were 1.
    """
    frames, count = _by_content(path, apparent), 0
    while stored := _next(frames):
        yield in_celsius(stored, scale, offset, check=not count)
        count += 1
    if not count:
        raise CaprigError("it holds no frame; export it again")
