"""The ways in which a stream may reach a kernel."""

import numpy as np
from hypothesis import strategies as st


def _read_only(array):
    return np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape)


def _unaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


LAYOUTS = {
    "as cut": lambda array: array,
    "contiguous": np.ascontiguousarray,
    "read-only": _read_only,
    "unaligned": _unaligned,
    "interleaved": np.asfortranarray,
    "strided": lambda array: np.repeat(array, 2, axis=-1)[..., ::2],
    "reversed": lambda array: np.flip(np.flip(array).copy()),
    "big-endian": lambda array: array.astype(array.dtype.newbyteorder(">")),
}
layouts = st.sampled_from(sorted(LAYOUTS)).map(LAYOUTS.get)
generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
cuts = st.lists(st.floats(0, 1), max_size=6)


def blocks(samples, fractions):
    """Cut along the last axis. Each cut also makes an empty block and one of a single sample."""
    places = [int(fraction * samples.shape[-1]) + extra for fraction in fractions for extra in (0, 0, 1)]
    return np.split(samples, sorted(places), axis=-1)
