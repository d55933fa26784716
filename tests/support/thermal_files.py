"""Known frames in each of the formats that thermal cameras write."""

import io
import struct

import numpy as np
from PIL import Image

MATRIX = np.round(np.random.default_rng(0).normal(23, 1, (6, 8)), 2)


def tiff(frames, **options):
    first, *rest = (Image.fromarray(frame) for frame in frames)
    first.save(file := io.BytesIO(), "TIFF", save_all=True, append_images=rest, **options)
    return file.getvalue()


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def jpeg(frame):
    chunks = [frame[start : start + 700] for start in range(0, len(frame), 700)]
    segments = [b"FLIR\0\1" + bytes([n, len(chunks) - 1]) + chunk for n, chunk in enumerate(chunks)]
    return (
        b"\xff\xd8"
        + b"".join(b"\xff\xe1" + (len(each) + 2).to_bytes(2) + each for each in segments)
        + b"\xff\xd9"
    )


def text(matrix=MATRIX, delimiter=",", cell="{:.2f}", before="", after=""):
    return "".join(
        before.format(n) + delimiter.join(map(cell.format, row)) + after + "\n"
        for n, row in enumerate(matrix)
    )


def counts(celsius):
    return np.round((celsius + 273.15) * 100).astype(np.uint16)


def fff(celsius, emissivity=1.0, reflected=20.0, order="<"):
    """Write the frame that a camera set to this emissivity records of a surface that has it."""
    r1, r2, b, o = 15000.0, 0.012, 1400.0, -6000

    def signal(temperature):
        return r1 / (r2 * (np.exp(b / (temperature + 273.15)) - 1)) - o

    counts = np.round(emissivity * signal(celsius) + (1 - emissivity) * signal(reflected))
    image = struct.pack(order + "3H26x", 2, *celsius.shape[::-1]) + counts.astype(order + "u2").tobytes()
    camera = bytearray(0x400)
    struct.pack_into(order + "H30x8f", camera, 0, 2, emissivity, 0, reflected + 273.15, 293, 293, 1, 0, 0.5)
    struct.pack_into(order + "3f", camera, 0x58, r1, b, 1)
    struct.pack_into(order + "5f", camera, 0x70, 0.0066, 0.0126, -0.0023, -0.0067, 1.9)
    struct.pack_into(order + "if", camera, 0x308, o, r2)
    header = b"FFF\0" + struct.pack(order + "16x3I32x", 100, 64, 2)
    header += struct.pack(order + "H10x2I12x", 0x20, 128, len(camera))
    header += struct.pack(order + "H10x2I12x", 1, 128 + len(camera), len(image))
    return header + camera + image
