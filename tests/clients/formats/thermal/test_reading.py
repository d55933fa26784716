import numpy as np
import pytest

from caprig.formats.thermal.reading import read_frames
from caprig_bus.errors import CaprigError
from support.thermal_files import MATRIX, counts, fff, jpeg, npy, text, tiff


@pytest.fixture
def read(tmp_path):
    def frames_of(content, **options):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return np.array([frame.pixels for frame in read_frames(tmp_path / "file", **options)])

    return frames_of


def test_real_frames_end_to_end_are_a_sequence(read, reference_data):
    frames = read(3 * (reference_data / "thermal-data" / "frame_000000_le.fff").read_bytes())
    assert frames.shape == (3, 240, 320)
    assert frames.mean(axis=(1, 2)) == pytest.approx(23.576, abs=0.002)


def test_flir_magic_among_the_pixels_starts_no_frame(read):
    frame = fff(MATRIX)
    assert len(read(2 * (frame[:-20] + b"FFF\0" + frame[-16:]))) == 2


@pytest.mark.parametrize(
    "content",
    [
        fff(MATRIX, order=">"),
        jpeg(fff(MATRIX, 0.9)),
        npy(MATRIX.astype(">f4")),
        npy(np.asfortranarray(MATRIX[None])),
        tiff([MATRIX.astype(np.float32)]),
        "8,6\n" + text(),
        text(delimiter=";").replace(".", ",").replace("\n", "\r\n").encode("utf-16"),
        text(delimiter="\t", after="\t"),
        text(delimiter="  ", before=" ").replace(".", ","),
        text(delimiter=", "),
        text(cell='"{:.2f}"').replace("3.", "3,"),
        text(cell="{:.2f} °C", delimiter=";").encode("cp1252"),
        "File:,a.jpg,,,,,,,\nEmissivity:,0.95,,,,,,,\n,,,,,,,,\nFrame 1" + text(before=","),
        ",0,1,2,3,4,5,6,7\n" + text(before="{},"),
        "Y\\X,a,b,c,d,e,f,g,h\n" + text(before="row {},") + "\nExported by a camera\n",
        "# a note\n" + text().replace("\n", "\n\n"),
        "Units = Temperature (°F)\n" + text(MATRIX * 1.8 + 32),
        "Temperature [K]\n" + text(MATRIX + 273.15),
    ],
    ids=lambda content: ascii(content[:12]),
)
def test_files_as_people_save_them_give_the_same_frame(read, content):
    assert read(content) == pytest.approx(MATRIX[None], abs=0.01)


@pytest.mark.parametrize("marker", ["", "NaN", "n/a", "#DIV/0!"])
@pytest.mark.parametrize("place", [(0, 0), (2, 3), (5, 7)])
def test_a_missing_cell_is_one_missing_pixel(read, marker, place):
    cells, expected = MATRIX.astype(object), MATRIX.copy()
    cells[place], expected[place] = marker, np.nan
    assert read(text(cells, cell="{}"))[0] == pytest.approx(expected, abs=1e-5, nan_ok=True)


def test_scale_and_offset_convert_counts_and_kelvins(read):
    assert read(tiff([np.uint16(MATRIX * 10 + 1000.5)]), scale=0.1, offset=-100)[0] == pytest.approx(
        MATRIX, abs=0.06
    )
    assert read(npy(MATRIX + 273.15), scale=1)[0] == pytest.approx(MATRIX, abs=1e-4)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"", {}, "empty"),
        (tiff([counts(MATRIX)]), {}, "--scale"),
        (tiff([counts(MATRIX)]), {"scale": 0.04}, "right scale"),
        (tiff([np.uint8(MATRIX)]), {"scale": 0.04}, "a picture"),
        (tiff(counts(MATRIX)[None].repeat(3, 0))[:-150], {"scale": 0.01}, "cut short"),
        (npy(MATRIX + 273.15), {}, "kelvins"),
        (npy(MATRIX)[:-9], {}, "cut short"),
        (npy(np.array([{}], object)), {}, "not plain numbers"),
        (npy(MATRIX[0]), {}, r"\[frame, row, column\]"),
        (npy(MATRIX[None][:0]), {}, "no frame"),
        ((2 * fff(MATRIX))[:-9], {}, "cut short"),
        (fff(MATRIX), {"scale": 0.04}, "its own temperatures"),
        (b"\xff\xd8\xff\xe0\0\2\xff\xd9", {}, "only a picture"),
        (text()[:-15], {}, "line 6 has 6 cells"),
        (text()[:-40], {}, "line 6 has 2 cells"),
        (text().replace(f"{MATRIX[2, 3]:.2f}", "over"), {}, "line 3 has 'over'"),
        (text().replace(".", ","), {}, "both cells and decimals"),
        ("time,voltage\n0,2.7\n1,2.6\n", {}, "nor a matrix"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_what_cannot_be_read_says_why(read, content, options, message):
    with pytest.raises(CaprigError, match=message):
        read(content, **options)
