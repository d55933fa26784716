import numpy as np
import pytest

from caprig_dsp.methods.quantiles import medians, quantile


@pytest.mark.parametrize("shape", [(1, 1), (2, 5), (7, 8)])
def test_they_equal_numpy(shape):
    values = np.random.default_rng(0).normal(size=shape)
    for axis in (0, 1):
        assert medians(values, axis) == pytest.approx(np.median(values, axis))
    for share in (0, 0.1, 0.5, 1):
        assert quantile(values, share) == pytest.approx(np.quantile(values, share))
