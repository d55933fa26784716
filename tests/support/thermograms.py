"""Frames of a cell with a known hot spot, and FLIR files that hold known counts."""

import struct

import numpy as np

REFERENCE = (0, 8, 0, 8)
STUCK = (5, 30)


def spot(width=3.0, centre=(18, 24), shape=(32, 40)):
    """Return a Gaussian whose highest pixel is 1, and which leaves the reference field alone."""
    rows, columns = np.indices(shape)
    profile = np.exp(-((rows - centre[0]) ** 2 + (columns - centre[1]) ** 2) / (2 * width**2))
    profile[:8, :8] = 0
    return profile / profile.max()


def course(growth="constant", stages=(20, 150, 30)):
    """Return the share of the full rise in each frame."""
    done = np.arange(1, stages[1] + 1) / stages[1]
    heating = {"constant": 0 * done + 1, "ramp": done, "settling": np.expm1(-3 * done) / np.expm1(-3)}[growth]
    return np.r_[np.zeros(stages[0]), heating, np.exp(-np.arange(1, stages[2] + 1) / 8)]


def stack(seed=0, profile=None, shares=None, rise=5.0, drift=3.0, noise=0.065, stuck=True):
    profile, shares = spot() if profile is None else profile, course() if shares is None else shares
    frames = 22 + np.linspace(0, drift, len(shares))[:, None, None] + rise * shares[:, None, None] * profile
    frames += noise * np.random.default_rng(seed).standard_normal(frames.shape, np.float32)
    if stuck:
        frames[:, *STUCK] = 80
    return frames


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
