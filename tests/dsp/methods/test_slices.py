import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from caprig_dsp.methods.slices import Slices


@given(st.lists(st.integers(1, 90), min_size=1, max_size=12), st.sampled_from([1, 2]))
def test_slices_hold_the_sums_of_consecutive_items_however_they_arrive(batches, ways):
    items = np.arange(sum(batches)) ** 2.0
    slices = Slices(8, ways)
    for batch in np.split(items, np.cumsum(batches)[:-1]):
        slices.add(batch)
    sums, counts = slices.read()
    pieces = np.split(items, np.cumsum(counts.sum(axis=1))[:-1])
    assert len(sums) <= 8
    assert sums.tolist() == [[piece[way::ways].sum() for way in range(ways)] for piece in pieces]
    assert counts.tolist() == [[len(piece[way::ways]) for way in range(ways)] for piece in pieces]
