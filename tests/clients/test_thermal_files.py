import io
import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from caprig.formats.thermal import FileOptions, analyze_sequence
from caprig.formats.thermal.reading import read_frames
from caprig_bus.errors import CaprigError
from support.thermograms import course, fff, stack

MATRIX = np.round(np.random.default_rng(0).normal(23, 1, (6, 8)), 2)


def tiff(frames, **options):
    first, *rest = (Image.fromarray(frame) for frame in frames)
    first.save(file := io.BytesIO(), "TIFF", save_all=True, append_images=rest, **options)
    return file.getvalue()


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def jpeg(frame):
    chunks = [frame[start : start + 700] for start in range(0, len(frame), 700)]
    segments = [b"FLIR\0\1" + bytes([n, len(chunks) - 1]) + chunk for n, chunk in enumerate(chunks)]
    return (
        b"\xff\xd8"
        + b"".join(b"\xff\xe1" + (len(each) + 2).to_bytes(2) + each for each in segments)
        + b"\xff\xd9"
    )


def text(matrix=MATRIX, delimiter=",", cell="{:.2f}", before="", after=""):
    return "".join(
        before.format(n) + delimiter.join(map(cell.format, row)) + after + "\n"
        for n, row in enumerate(matrix)
    )


def counts(celsius):
    return np.round((celsius + 273.15) * 100).astype(np.uint16)


@pytest.fixture
def read(tmp_path):
    def frames_of(content, **options):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return np.array([frame.pixels for frame in read_frames(tmp_path / "file", **options)])

    return frames_of


@pytest.mark.parametrize(
    ("name", "options", "listed"),
    [
        ("frame_000000_le.fff", [], (22.942, 23.576, 29.497)),
        ("frame_000000.fff", [], (9.556, 11.487, 12.581)),
        ("example_radiometric.tiff", ["--scale", "0.04"], (-3.43, 6.18, 9.93)),
        ("ax8.jpg", [], (24.360, 25.031, 25.469)),
    ],
)
def test_real_frames_read_to_their_listed_temperatures(cli, reference_data, name, options, listed):
    result = json.loads(
        cli("analyze", "thermal", reference_data / "thermal-data" / name, "--json", *options).out
    )
    found = [result["quantities"][f"{which}_temperature"]["value"] for which in ("min", "mean", "max")]
    assert found == pytest.approx(listed, abs=0.002)
    assert "No rise can be given" in result["warnings"][0]


def test_real_frames_end_to_end_are_a_sequence(read, reference_data):
    frames = read(3 * (reference_data / "thermal-data" / "frame_000000_le.fff").read_bytes())
    assert frames.shape == (3, 240, 320)
    assert frames.mean(axis=(1, 2)) == pytest.approx(23.576, abs=0.002)


WRITERS = {
    "npy": lambda frames: npy(frames),
    "tiff": lambda frames: tiff(counts(frames), compression="tiff_lzw"),
    "seq": lambda frames: b"".join(fff(frame, 0.8) + bytes(n % 3) for n, frame in enumerate(frames)),
    "csv": lambda frames: "\n".join(map(text, frames)).encode(),
}


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_known_spot(cli, tmp_path, kind, split):
    frames = stack(shares=course(stages=(10, 30, 2)))
    for number, part in enumerate(frames[:, None] if split else [frames]):
        (tmp_path / f"frame{number}.dat").write_bytes(WRITERS[kind](part))
    options = [
        "--stages",
        "10,30,2",
        "--reference",
        "0:8,0:8",
        *(["--scale", "0.01"] if kind == "tiff" else []),
    ]
    found = json.loads(cli("analyze", "thermal", *sorted(tmp_path.iterdir()), "--json", *options).out)[
        "quantities"
    ]
    assert found["max_rise"]["value"] == pytest.approx(5, abs=0.21)
    assert (found["hotspot_row"]["value"], found["hotspot_column"]["value"]) == pytest.approx(
        (18, 24), abs=0.2
    )


def test_an_emissivity_replaces_that_of_a_flir_file(tmp_path):
    true, path = fff(np.full((8, 8), 50.0), emissivity=0.7), tmp_path / "a.fff"
    path.write_bytes(true.replace(np.float32(0.7).tobytes(), np.float32(0.95).tobytes()))
    stored, given = (analyze_sequence([path], FileOptions(emissivity=each)) for each in (None, 0.7))
    assert stored.quantities["mean_temperature"].value < 44
    assert given.quantities["mean_temperature"].value == pytest.approx(50, abs=0.01)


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


@pytest.mark.parametrize(
    ("second", "stages", "message"),
    [
        (fff(MATRIX), "1,2,1", "adds up to 4 frames, but there are 2"),
        (fff(MATRIX.T), "1,1", "b.fff: a frame of (8, 6) pixels"),
        (fff(MATRIX, 0.9), "1,1", "b.fff: the camera's emissivity setting changes"),
        (fff(MATRIX), "0,2", "at least one baseline"),
    ],
    ids=["count", "size", "emissivity", "baseline"],
)
def test_a_sequence_that_does_not_add_up_is_refused(cli, tmp_path, second, stages, message):
    (tmp_path / "a.fff").write_bytes(fff(MATRIX))
    (tmp_path / "b.fff").write_bytes(second)
    outcome = cli("analyze", "thermal", tmp_path, "--stages", stages)
    assert outcome.code == 2
    assert message in outcome.err


SAMPLES = [2 * fff(MATRIX), jpeg(fff(MATRIX)), npy(MATRIX), tiff(2 * [counts(MATRIX)]), text().encode()]


@settings(max_examples=120)
@given(
    st.sampled_from(SAMPLES),
    st.lists(st.tuples(st.integers(0, 260), st.binary(min_size=1, max_size=4)), max_size=4),
    st.integers(0, 4000),
)
def test_damage_gives_a_result_or_a_clean_error(tmp_path, sample, changes, length):
    content = bytearray(sample)
    for at, replacement in changes:
        content[at : at + len(replacement)] = replacement
    (tmp_path / "file").write_bytes(content[:length])
    with suppress(CaprigError):
        result = analyze_sequence(
            [tmp_path / "file"], FileOptions(scale=0.01 if sample[0] == ord("I") else None)
        )
        assert all(-200 < found.value < 1e4 for found in result.quantities.values())
        json.dumps(result.data, allow_nan=False)


@pytest.mark.parametrize(
    ("header", "columns", "delimiter"),
    [
        ("time (min),temperature,reference", ("time", "drifting", "room"), ","),
        ("Time/min;T_amb (°C);T1 (°C)", ("time", "room", "drifting"), ";"),
        ("time (min),Temperature (K)", ("time", "kelvin"), ","),
        ("", ("cell",), ","),
        (None, ("cell",), None),
    ],
)
def test_a_thermometer_log_gives_its_rise(cli, tmp_path, header, columns, delimiter):
    cell, room = 23 + 5 * course("constant", (10, 30, 10)), np.linspace(23, 26, 50)
    cell += np.random.default_rng(0).normal(0, 0.02, 50)
    known = {
        "time": np.arange(50),
        "cell": cell,
        "room": room,
        "drifting": cell + room - 23,
        "kelvin": cell + 273.15,
    }
    if header is None:
        (tmp_path / "log").write_bytes(npy(cell))
    else:
        table = np.column_stack([known[name] for name in columns])
        np.savetxt(tmp_path / "log", table, "%.3f", delimiter, header=header, comments="", encoding="utf-8")
    result = json.loads(cli("analyze", "thermal", tmp_path / "log", "--stages", "10,30,10", "--json").out)
    found = [
        result["quantities"][name]["value"] for name in ("mean_rise", "max_rise", "baseline_temperature")
    ]
    assert found == pytest.approx([5, 5, 23], abs=0.06)
    assert result["data"]["time"][-1] == pytest.approx(48.5 * (60 if header else 1))
    assert "--stages" in cli("analyze", "thermal", tmp_path / "log").err


def test_a_table_with_times_is_never_taken_for_an_image(cli, tmp_path):
    (tmp_path / "log").write_text("time,T1,T2\n" + "".join(f"{n},23.1,23.2\n" for n in range(0, 600, 60)))
    outcome = cli("analyze", "thermal", tmp_path / "log", "--stages", "5,5")
    assert outcome.code == 2
    assert "needs one named 'temperature'" in outcome.err


def test_frames_that_run_together_say_that_the_stages_are_not_used(cli, tmp_path):
    np.savetxt(tmp_path / "joined", np.tile(MATRIX, (4, 1)), delimiter=",")
    assert "one frame of 24 rows" in cli("analyze", "thermal", tmp_path / "joined", "--stages", "2,2").out
