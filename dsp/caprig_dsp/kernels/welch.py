"""A streaming power spectrum by Welch's method: Hann window, 50 % overlap, polynomial detrending."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from caprig_bus.errors import CaprigError
from caprig_dsp.kernels.compiler import aligned_zeros
from caprig_dsp.kernels.inputs import Floats, numbers, positive, require_finite, whole
from caprig_dsp.kernels.paired_fft import PairedPower, suits
from caprig_dsp.kernels.welch_loops import TERMS, add_power, taper

_BATCH = 2**15  # samples transformed at once: enough to share the set-up, few enough to stay in cache
_PADDING = 40  # keeps rows whose length is a power of two from competing for the same cache lines
_LONGEST = 2**28


class _Segments:
    """Cut a stream into overlapping segments, and transform them a batch at a time."""

    def __init__(self, sample_rate: float, length: int, detrend_order: int | None, batched: bool) -> None:
        self.sample_rate = positive("sample_rate", sample_rate)
        terms = 0 if detrend_order is None else whole("detrend_order", detrend_order, 0, TERMS - 1) + 1
        self.length = whole("segment_length", length, max(2, terms + 1), _LONGEST)
        self.hop = self.length - self.length // 2
        self.bins = self.length // 2 + 1
        self._window, self._solver = _hann(self.length), _trend_solver(self.length, terms)
        rows = 2 * max(1, _BATCH // 2 // self.length) if batched else 1
        self.buffer = np.empty(self.length + (rows - 1) * self.hop)
        self.held = 0
        self._tapered = aligned_zeros(rows, self.length + _PADDING)

    @property
    def complete(self) -> int:
        """The number of whole segments in the buffer."""
        return max(0, (self.held - self.length) // self.hop + 1)

    def frequency(self) -> Floats:
        return np.linspace(0, self.sample_rate / self.length * (self.bins - 1), self.bins)

    def fill(self, samples: ArrayLike) -> Iterator[None]:
        """Take samples, and pause whenever the buffer is full, before dropping its segments."""
        rest = numbers("The block", samples)
        if rest.ndim != 1:
            raise CaprigError(
                f"The block has shape {rest.shape}: give the samples of one channel, in one row."
            )
        require_finite("The block", rest)
        while len(rest):
            taken = min(len(rest), len(self.buffer) - self.held)
            self.buffer[self.held : self.held + taken] = rest[:taken]
            self.held += taken
            rest = rest[taken:]
            if self.held == len(self.buffer):
                yield
                self.held = self.length - self.hop
                self.buffer[: self.held] = self.buffer[-self.held :]

    def tapered(self) -> Floats:
        """Return each whole segment in the buffer, detrended and windowed, at the start of a row of scratch."""
        rows = self._tapered[: self.complete]
        taper(self.buffer, self.hop, self._solver, self._window, np.empty(TERMS), rows)
        return rows

    def power(self) -> Floats:
        """Sum the squared transforms of the whole segments in the buffer."""
        power = np.zeros(self.bins)
        add_power(np.fft.rfft(self.tapered()[:, : self.length]).view(np.float64), power)
        return power

    def density(self, power: Floats, segments: int) -> Floats:
        """Scale summed power to a one-sided density. The bins at zero and at Nyquist have no mirror image."""
        density = power / (self.sample_rate * segments)
        density[1 : (self.length + 1) // 2] *= 2
        return density


class Welch:
    """Average the periodograms of a stream, as scipy.signal.welch does for an array.

    A polynomial of `detrend_order` is removed from each segment: 0 is its mean, and None removes nothing.
    """

    def __init__(self, sample_rate: float, segment_length: int, detrend_order: int | None = 1) -> None:
        self._stream = _Segments(sample_rate, segment_length, detrend_order, batched=True)
        self._power = np.zeros(self._stream.bins)
        self._pairs = PairedPower(self._stream.length) if suits(self._stream.length) else None
        self._summed = 0

    @property
    def segments(self) -> int:
        """The number of whole segments so far."""
        return self._summed + self._stream.complete

    def feed(self, samples: ArrayLike) -> None:
        """Take the next samples. A block that is refused changes nothing."""
        for _ in self._stream.fill(samples):
            if self._pairs:
                self._pairs.add(self._stream.tapered())
            else:
                self._power += self._stream.power()
            self._summed += self._stream.complete

    def spectrum(self) -> tuple[Floats, Floats]:
        """Return the frequencies, and the one-sided density in the samples' unit squared per hertz."""
        stream = self._stream
        if not self.segments:
            raise CaprigError(
                f"A spectrum needs {stream.length} samples and has {stream.held}: "
                "feed more, or choose a shorter segment."
            )
        summed = self._pairs.power() if self._pairs else self._power
        return stream.frequency(), stream.density(summed + stream.power(), self.segments)


class Periodograms:
    """Give Welch's segments one by one, for a method that judges each before it averages them."""

    def __init__(self, sample_rate: float, segment_length: int, detrend_order: int | None = 1) -> None:
        self._stream = _Segments(sample_rate, segment_length, detrend_order, batched=False)
        self.frequency = self._stream.frequency()

    def split(self, samples: ArrayLike) -> Iterator[tuple[Floats, Floats]]:
        """Yield each segment that is completed, valid until the next, and its density. Take them all."""
        stream = self._stream
        for _ in stream.fill(samples):
            yield stream.buffer, stream.density(stream.power(), 1)


def detrend_response(segment_length: int, detrend_order: int | None) -> Floats:
    """Return the share of white noise's power that detrending leaves in each bin."""
    response = np.ones(segment_length // 2 + 1)
    if detrend_order is not None:
        # Each orthonormal polynomial takes away the power of its own windowed transform.
        polynomials = np.linalg.qr(np.vander(_times(segment_length), detrend_order + 1, increasing=True))[0]
        for polynomial in polynomials.T:
            response -= np.abs(np.fft.rfft(polynomial * _hann(segment_length))) ** 2
    return response


def _times(length: int) -> Floats:
    return (2 * np.arange(length) + 1.0) / length - 1


@lru_cache(maxsize=4)
def _hann(length: int) -> Floats:
    """Return the periodic Hann window, scaled to unit energy."""
    window = np.sin(np.pi / length * np.arange(length)) ** 2
    return np.asarray(window / np.linalg.norm(window))


@lru_cache(maxsize=16)
def _trend_solver(length: int, terms: int) -> Floats:
    """Invert the normal equations of a polynomial fit."""
    times, power, sums = _times(length), np.ones(length), []
    for _ in range(2 * terms):
        sums.append(power.sum())
        power *= times
    solver = np.zeros((TERMS, TERMS))
    if terms:
        solver[:terms, :terms] = np.linalg.inv([sums[k : k + terms] for k in range(terms)])
    return solver


def warm_up(periodograms_only: bool = False) -> None:
    """Compile now all that any later block needs."""
    welch = Welch(1.0, 4 if periodograms_only else 256)
    welch.feed(np.zeros(_BATCH))
    welch.spectrum()
