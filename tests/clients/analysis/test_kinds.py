import numpy as np
import pytest

from caprig.analysis.kinds import detect_kind
from caprig.analysis.options import Options
from support.measurement_files import cycles, written
from support.thermal_files import MATRIX, fff, npy, tiff

#: Its first sample is stored as the bytes ", , , , ", which must not pass for more of its shape.
TABLE = np.r_[[np.frombuffer(b", " * 12)], np.array(cycles()).T + np.array([1, 0, 0])]


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (fff(MATRIX), "thermal"),
        (tiff([np.float32(MATRIX)], big_tiff=True), "thermal"),
        (npy(MATRIX[None]), "thermal"),
        (npy(TABLE), "gcd"),
    ],
    ids=["fff", "big tiff", "stack", "table"],
)
def test_frames_are_told_from_tables(tmp_path, content, kind):
    assert detect_kind(written(tmp_path, content), Options()) == kind
