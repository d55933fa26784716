import numpy as np
import pytest

from caprig_dsp.methods.noise.spikes import SpikeFilter


@pytest.mark.parametrize("start", [0, 480, 936])
@pytest.mark.parametrize(("length", "clipped"), [(63, 0), (64, 64)])
def test_64_equal_samples_are_clipping_wherever_they_lie(start, length, clipped):
    samples, spikes = np.random.default_rng(0).normal(size=1000), SpikeFilter(None, 0.0)
    samples[start : start + length] = 0.5
    cleaned = np.concatenate([spikes.feed(samples[:500]), spikes.feed(samples[500:]), spikes.flush()])
    assert spikes.clipped == clipped
    assert np.flatnonzero(np.isnan(cleaned)).tolist() == list(range(start, start + clipped))
