import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from caprig_bus.errors import CaprigError
from caprig_dsp import Welch
from caprig_dsp.kernels.welch import Periodograms, detrend_response
from support.blocks import blocks, cuts, generators, layouts


def by_scipy(samples, length, order):
    detrend = False
    if order is not None:
        basis = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, length), order))[0]

        def project_out(x):
            x = x - x @ basis @ basis.T
            return x - x @ basis @ basis.T  # One pass leaves rounding that shows in the lowest bin.

        detrend = {0: "constant", 1: "linear"}.get(order, project_out)
    return signal.welch(samples.astype(float), 1000, nperseg=length, detrend=detrend)


def assert_same(ours, theirs):
    assert ours[0] == pytest.approx(theirs[0], rel=1e-12)
    np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-6)


@given(
    st.integers(16, 3000) | st.sampled_from([256, 512, 4096]),
    st.none() | st.integers(0, 7),
    st.sampled_from(["int16", "int32", "float32", "float64"]),
    cuts,
    layouts,
    generators,
)
def test_it_equals_scipy_however_the_stream_comes(length, order, dtype, fractions, layout, random):
    count = int(length * random.uniform(1, 20))
    samples = (random.normal(0, 30, count) + np.linspace(20_000, 10_000, count)).astype(dtype)
    welch = Welch(1000, length, order)
    for block in blocks(samples, fractions):
        welch.feed(layout(block))
    assert_same(welch.spectrum(), by_scipy(samples, length, order))
    assert welch.segments == 1 + (count - length) // (length - length // 2)


@pytest.mark.parametrize("length", [*(2**power for power in range(8, 18)), 1001, 50_000])
def test_nanovolts_under_a_decay_over_many_batches(length):
    count = max(60_000, 4 * length + 5)
    samples = np.random.default_rng(0).normal(0, 1e-7, count) + 0.055 * np.exp(-np.arange(count) / 1e6)
    welch = Welch(1000, length, 3)
    welch.feed(samples[: 2 * length])
    welch.spectrum()  # Reading it on the way must count no segment twice.
    welch.feed(samples[2 * length :])
    assert_same(welch.spectrum(), by_scipy(samples, length, 3))


def test_the_default_is_a_linear_detrend():
    samples = np.random.default_rng(0).normal(size=1000).cumsum()
    welch = Welch(1000, 100)
    welch.feed(samples.tolist())
    assert_same(welch.spectrum(), by_scipy(samples, 100, 1))


@given(st.integers(16, 200), cuts, generators)
def test_each_periodogram_is_that_of_its_own_segment(length, fractions, random):
    samples, hop = random.normal(size=3 * length), length - length // 2
    periodograms = Periodograms(1000, length, 3)
    found = [(s.copy(), psd) for block in blocks(samples, fractions) for s, psd in periodograms.split(block)]
    for (segment, psd), start in zip(found, range(0, 2 * length + 1, hop), strict=True):
        assert np.array_equal(segment, samples[start : start + length])
        assert_same((periodograms.frequency, psd), by_scipy(segment, length, 3))


@pytest.mark.parametrize("order", [None, 0, 1, 3])
def test_the_detrend_response_is_that_of_white_noise(order):
    """White noise is a sum of independent impulses, so their spectra add up to its expected one."""
    expected, plain = (sum(by_scipy(impulse, 32, o)[1] for impulse in np.eye(32)) for o in (order, None))
    assert detrend_response(32, order) == pytest.approx(expected / plain)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((-1, 64), "sample_rate"),
        ((1, 64.5), "segment_length"),
        ((1, 4, 3), "segment_length"),
        ((1, 10**12), "segment_length"),
        ((1, 64, 8), "detrend_order"),
        ((1, 64, "linear"), "detrend_order"),
    ],
)
def test_bad_settings_are_refused(arguments, message):
    with pytest.raises(CaprigError, match=message):
        Welch(*arguments)


@pytest.mark.parametrize(
    ("block", "message"), [(np.ones((2, 99)), "one channel"), ([0] * 99 + [np.inf], "NaN")]
)
def test_a_bad_block_is_refused_whole(block, message):
    welch = Welch(1, 64)
    welch.feed(np.ones(63))
    with pytest.raises(CaprigError, match=message):
        welch.feed(block)
    with pytest.raises(CaprigError, match="needs 64 samples and has 63"):
        welch.spectrum()
