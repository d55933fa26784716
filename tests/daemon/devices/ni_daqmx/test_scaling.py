import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import polynomial

from caprig_daemon.devices.ni_daqmx.scaling import straight_line


@given(st.floats(-1e-2, 1e-2), st.floats(-3, 3), st.floats(-6, 6))
def test_a_line_stands_for_a_polynomial_only_within_half_a_step(offset, square, cube):
    step = 10.5 / 32768
    terms = [offset, step, square * step / 32768**2, cube * step / 32768**3]
    codes = np.arange(-31000, 31000, 50)
    if line := straight_line(terms, 10, 16, 16):
        assert np.abs(polynomial.polyval(codes, terms) - line[0] * codes - line[1]).max() <= step / 2
    else:
        assert abs(square) + abs(cube) > 0.5


def test_unsigned_codes_are_not_taken_for_signed_ones():
    assert straight_line([-10, 20 / 65536], 10, 16, 16) is None
