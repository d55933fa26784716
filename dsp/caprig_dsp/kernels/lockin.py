"""A streaming lock-in amplifier for many tones and channels."""

from math import comb
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from caprig_bus.errors import CaprigError
from caprig_dsp.kernels.inputs import Complexes, Floats, numbers, positive, require_finite, whole
from caprig_dsp.kernels.lockin_basis import basis_for
from caprig_dsp.kernels.lockin_loops import demodulate

_PIECE = 2**16  # samples to a call: bounds the copy of a converted block, and the rounding of the phase
# [k, j]: the coefficient of t^j in P_k(2t - 1).
_SHIFTED_LEGENDRE = np.array(
    [[(-1.0) ** (k + j) * comb(k, j) * comb(k + j, j) for j in range(6)] for k in range(6)]
)


class LockIn:
    """Measure the amplitude and phase of known tones: the discrete Fourier transform at their frequencies."""

    _moment_count = 0

    def __init__(self, sample_rate: float, frequencies: ArrayLike, channels: int) -> None:
        sample_rate = positive("sample_rate", sample_rate)
        tones = np.atleast_1d(numbers("frequencies", frequencies)).astype(np.float64)
        if tones.ndim != 1 or not tones.size:
            raise CaprigError(f"frequencies has shape {tones.shape}: give a list of one or more, in Hz.")
        if (outside := tones[~((tones > 0) & (tones < sample_rate / 2))]).size:
            raise CaprigError(
                f"A tone of {outside[0]:g} Hz cannot be measured: "
                f"give frequencies above 0 and below the Nyquist frequency, {sample_rate / 2:g} Hz."
            )
        self._channels = whole("channels", channels, 1)
        # The constant is always exact, so that volts of bias cannot leak into millivolts of tone.
        self._basis = basis_for(sample_rate, tuple(tones.tolist()), max(1, self._moment_count))
        self._sums = np.zeros((self._channels, len(tones)), np.complex128)
        self._moments = np.zeros((self._channels, self._moment_count))
        self._samples = 0

    @property
    def samples(self) -> int:
        """The number of samples fed to each channel."""
        return self._samples

    def feed(self, block: ArrayLike) -> None:
        """Take the next samples, as block[channel, sample]. A block that is refused changes nothing."""
        samples = numbers("The block", block)
        if samples.ndim == 1 and self._channels == 1:
            samples = samples[None]
        if samples.ndim != 2 or len(samples) != self._channels:
            raise CaprigError(
                f"The block has shape {samples.shape}: give block[channel, sample] with {self._channels} rows."
            )
        require_finite("The block", samples)
        for start in range(0, samples.shape[1], _PIECE):
            self._add(samples[:, start : start + _PIECE])

    def phasors(self) -> Complexes:
        """Return complex[channel, tone], where A cos(wt + p) gives A e^(jp) and t = 0 at the first sample."""
        self._require_samples()
        to_centre = self._basis.half_steps * np.uint64(self._basis.length - 1)
        return self._sums * np.exp(to_centre * (-2j * np.pi / 2**64)) * (2 / self._samples)

    def _add(self, piece: NDArray[Any]) -> None:
        if piece.dtype != np.int16:
            piece = piece.astype(np.float64, copy=False)
        basis = self._basis
        tables = basis.vectors, basis.tones, basis.powers, basis.turn, basis.steps
        demodulate(piece, self._samples, *tables, self._sums, self._moments)
        self._samples += piece.shape[1]

    def _require_samples(self) -> None:
        if not self._samples:
            raise CaprigError("The lock-in has no samples yet: feed it first.")


class DriftLockIn(LockIn):
    """A lock-in that also keeps what shows drift and clipping: polynomial moments, and the extremes."""

    def __init__(self, sample_rate: float, frequencies: ArrayLike, channels: int, order: int = 3) -> None:
        self._moment_count = whole("order", order, 0, 5) + 1
        super().__init__(sample_rate, frequencies, channels)
        self.minimum: Floats = np.full(self._channels, np.inf)
        self.maximum: Floats = np.full(self._channels, -np.inf)

    def moments(self) -> Floats:
        """Return [channel, k]: the mean of x[n] P_k((2n + 1) / N - 1), with P_k a Legendre polynomial."""
        self._require_samples()
        span = self._samples / self._basis.length
        means = self._moments / span ** np.arange(self._moment_count) / self._samples
        return means @ _SHIFTED_LEGENDRE[: self._moment_count, : self._moment_count].T

    def _add(self, piece: NDArray[Any]) -> None:
        super()._add(piece)
        self.minimum = np.minimum(self.minimum, piece.min(axis=1))
        self.maximum = np.maximum(self.maximum, piece.max(axis=1))


def warm_up() -> None:
    """Compile now all that any later block needs."""
    LockIn(4.0, [1.0], 1).feed([0.0])
