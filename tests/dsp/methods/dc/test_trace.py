import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from caprig_bus.errors import CaprigError
from caprig_dsp.methods.dc.smoothing import fit_polynomial, noise_of
from caprig_dsp.methods.dc.trace import TraceBuilder, checked, trace_of

BLOCK = np.random.default_rng(0).normal(size=(3, 9000)).cumsum(axis=1)


@given(st.lists(st.integers(0, 9000), max_size=12), st.integers(1, 9000))
def test_trace_does_not_depend_on_how_the_stream_is_cut(cuts, length):
    builder = TraceBuilder()
    for part in np.split(BLOCK[:, :length], sorted(cuts), axis=1):
        builder.feed(part)
    streamed, whole = builder.trace(), trace_of(BLOCK[:, :length])
    assert np.array_equal(streamed.count, whole.count)
    assert streamed.voltage == pytest.approx(whole.voltage, rel=1e-12, abs=1e-12)
    assert streamed.voltage @ streamed.count == pytest.approx(BLOCK[1, :length].sum())
    assert (streamed.voltage[0], streamed.voltage[-1]) == (BLOCK[1, 0], BLOCK[1, length - 1])


def test_ten_million_samples_take_under_eight_thousand_points():
    builder, block = TraceBuilder(), np.ones((3, 100_000))
    for _ in range(100):
        builder.feed(block)
    trace = builder.trace()
    assert len(trace) < 8000
    assert trace.count.sum() == 10_000_000


def test_noise_is_that_of_one_sample_despite_averaging_trend_steps_and_uneven_times():
    random = np.random.default_rng(1)
    time = random.uniform(0.5, 1.5, 50_000).cumsum()
    voltage = time / 1e4 + (time > 500) + random.normal(0, 1e-3, time.size)
    assert trace_of(np.array([time, voltage, voltage])).voltage_noise == pytest.approx(1e-3, rel=0.05)


def test_fit_equals_numpy_and_its_u_grows_with_correlated_residuals():
    x, random = np.linspace(0, 9, 2000), np.random.default_rng(2)
    y = 1 + x**3 / 100 + random.normal(0, 0.01, x.size)
    white = fit_polynomial(x, y, np.ones(x.size), 3, noise_of(x, y))
    coefficients, covariance = np.polyfit(x, y, 3, cov=True)
    assert white.value == pytest.approx(coefficients[-1])
    assert white.u == pytest.approx(covariance[-1, -1] ** 0.5, rel=0.05)
    assert fit_polynomial(x, y + 0.01 * np.sin(3 * x), np.ones(x.size), 3, noise_of(x, y)).u > 5 * white.u


def test_missing_and_overloaded_rows_are_dropped_with_a_warning():
    block, warnings = checked([0, 1, 2, 3], [1, np.nan, 9.9e37, 2])
    assert block.tolist() == [[0, 3], [1, 2]]
    assert warnings[0].startswith("2 rows")


@pytest.mark.parametrize(
    ("time", "voltage", "message"),
    [
        ([], [], "no rows"),
        ([0, 2, 1], [1, 1, 1], "backwards"),
        ([1, 1], [1, 2], "advance"),
        ([0], [1, 2], "equal"),
    ],
)
def test_unusable_columns_are_refused(time, voltage, message):
    with pytest.raises(CaprigError, match=message):
        checked(time, voltage)
