import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from caprig_bus.errors import CaprigError
from caprig_dsp import PixelStats
from support.blocks import generators, layouts

dtypes = st.sampled_from(["uint16", "int16", "float32", "float64"])


def assert_as_numpy(stats, frames):
    frames = np.array(frames, float)
    np.testing.assert_allclose(stats.mean, frames.mean(axis=0), rtol=1e-12)
    np.testing.assert_allclose(stats.variance, frames.var(axis=0, ddof=1), rtol=1e-7)
    np.testing.assert_array_equal(stats.maximum, frames.max(axis=0))
    np.testing.assert_allclose(stats.total, frames.sum(axis=0), rtol=1e-12)
    assert stats.count == len(frames)


@given(dtypes, dtypes, layouts, generators)
def test_it_equals_numpy_on_a_region_even_if_the_type_changes(first, later, layout, random):
    images = random.normal(30_000, 10 ** random.uniform(-1, 2.5), (random.integers(2, 30), 9, 40))
    frames = [image.astype(first if i < 5 else later)[2:7, 3:] for i, image in enumerate(images)]
    stats = PixelStats((5, 37))
    for frame in frames:
        stats.feed(layout(frame))
    assert_as_numpy(stats, frames)


def test_a_stack_may_be_empty_and_may_span_the_whole_range():
    frames = np.array([[[0, 65_535]], [[65_535, 0]], [[65_535, 1]]], np.uint16)
    stats = PixelStats((1, 2))
    stats.feed(frames[:0])
    stats.feed(frames)
    assert_as_numpy(stats, frames)


def test_a_tiny_variance_on_a_large_mean_survives_many_frames():
    frames = np.random.default_rng(0).normal(1e9, 1e-3, (50_000, 1, 2))
    stats = PixelStats((1, 2))
    stats.feed(frames)
    np.testing.assert_allclose(stats.variance, (frames - 1e9).var(axis=0, ddof=1), rtol=1e-10)


def test_a_nan_spoils_its_own_pixel_alone():
    frames = np.random.default_rng(0).normal(-20, 1, (4, 3, 20)).astype(np.float32)
    frames[0, 0, 0] = frames[2, 1, 1] = frames[3, 2, 19] = np.nan
    stats = PixelStats((3, 20))
    stats.feed(frames)
    assert_as_numpy(stats, frames)


def test_it_shares_no_memory_with_its_caller():
    stats, buffer = PixelStats((1, 1)), np.full((1, 1), 5.0)
    stats.feed(buffer)
    stats.maximum[:] = 99
    buffer[:] = 3
    stats.feed(buffer)
    assert_as_numpy(stats, [[[5]], [[3]]])


def test_bad_input_and_early_questions_are_refused():
    with pytest.raises(CaprigError, match="shape"):
        PixelStats((0, 3))
    stats = PixelStats((2, 3))
    with pytest.raises(CaprigError, match=r"shape \(3, 2\)"):
        stats.feed(np.ones((3, 2)))
    for name in ("mean", "maximum", "total"):
        with pytest.raises(CaprigError, match=f"{name} needs 1"):
            getattr(stats, name)
    stats.feed(np.ones((2, 3)))
    with pytest.raises(CaprigError, match="variance needs 2"):
        _ = stats.variance


def test_full_scale_counts_outlast_the_integer_sums():
    frames = np.random.default_rng(0).integers(65533, 65536, (70_000, 1, 2), np.uint16)
    frames[:, 0, 0] = 65535
    stats = PixelStats((1, 2))
    stats.feed(frames)
    np.testing.assert_array_equal(stats.total, frames.sum(axis=0, dtype=np.int64))
    np.testing.assert_allclose(stats.variance, frames.var(axis=0, ddof=1), rtol=1e-9)
