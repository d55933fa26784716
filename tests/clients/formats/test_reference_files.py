"""Every real file reads to its reference values."""

import json

import numpy as np
import pytest

from caprig.analysis.files import analyze_file
from caprig.analysis.kinds import detect_kind
from caprig.analysis.options import Options
from caprig.formats.spectra import read_spectra
from caprig.formats.traces import read_traces
from caprig_bus.errors import CaprigError


@pytest.fixture
def expected(reference_data):
    """List the files of a kind, each with its reference values."""
    files = json.loads((reference_data / "data" / "expected.json").read_text())["files"]
    return lambda kind: [
        (reference_data / "data" / name, want) for name, want in files.items() if want["kind"] == kind
    ]


def point(sweep, at):
    z = sweep.impedance[at]
    return {"frequency_hz": sweep.frequency[at], "z_real_ohm": z.real, "z_imag_ohm": z.imag}


def test_spectra(expected):
    assert len(expected("eis")) == 24
    for path, want in expected("eis"):
        sweeps = read_spectra(path)
        assert len(sweeps) == want["n_spectra"], path.name
        for sweep, its in zip(sweeps, want.get("spectra", [want]), strict=True):
            assert len(sweep.frequency) == its["n_points"], path.name
            assert point(sweep, 0) == pytest.approx(its["first"], rel=1e-6), path.name
            assert point(sweep, -1) == pytest.approx(its["last"], rel=1e-6), path.name
            assert bool(sweep.warnings) == bool(want["user_must_supply"]), path.name


def test_discharge_records(expected):
    assert len(expected("gcd")) == 12
    for path, want in expected("gcd"):
        (trace,) = read_traces(path, "gcd")
        assert len(trace.time) == want["n_rows"], path.name
        if "datasheet" in want:
            assert trace.stated["current"].value == want["current_a"]
            assert trace.stated["rated_voltage"].value == want["rated_voltage_v"]
        if "first" in want:
            for at, end in ((0, "first"), (-1, "last")):
                assert {"time_s": trace.time[at], "voltage_v": trace.voltage[at]} == pytest.approx(want[end])
            assert [trace.current.min(), trace.current.max()] == pytest.approx(
                want["current_range_a"], rel=1e-3
            )


def test_iec_discharges_need_no_options(expected):
    files = [(path, want) for path, want in expected("gcd") if "datasheet" in want]
    assert len(files) == 9
    for path, want in files:
        (result,) = analyze_file("gcd", path)
        found = result.quantities
        assert found["capacitance"].value == pytest.approx(want["independent"]["capacitance_f"], rel=0.005)
        assert found["esr"].value == pytest.approx(want["authors"]["esr_U3_over_current_ohm"], rel=0.02)


def test_short_pulses_give_no_capacitance(reference_data):
    results = analyze_file("gcd", reference_data / "data/gcd/biologic_gcpl_comma.mpt")
    assert [("capacitance" in result.quantities) for result in results] == [False] * 4


def test_current_derived_from_a_binary_file_equals_its_text_export(reference_data):
    binary, text = (
        read_traces(reference_data / f"data/gcd/biologic_gcpl_comma.{end}")[0] for end in ("mpr", "mpt")
    )
    np.testing.assert_allclose(binary.current, text.current, atol=1e-9)


def test_voltammograms(expected):
    assert len(expected("cv")) == 4
    for path, want in expected("cv"):
        assert len(read_traces(path, "cv")[0].voltage) == want["n_rows"], path.name
        loops = [result.quantities["loop_capacitance"].value for result in analyze_file("cv", path)]
        assert loops == pytest.approx([cycle["capacitance_loop_f"] for cycle in want["cycles"]], rel=0.01), (
            path.name
        )


@pytest.mark.parametrize("kind", ["eis", "gcd", "cv"])
def test_the_kind_is_recognised(expected, kind):
    assert {detect_kind(path, Options()) for path, _ in expected(kind)} == {kind}


@pytest.mark.parametrize(
    ("name", "channel", "samples", "interval", "extremes"),
    [
        ("raw1", "First  Channel", 2000, 2e-5, (-0.297250, 0.064708, 0.414747)),
        ("raw1", "Seventh Cha", 2000, 2e-5, (4.555193, 4.904163, 5.248573)),
        ("big_endian", "Amplitude sweep", 3500, 1e-3, (-5.998009, 0.026405, 5.999957)),
    ],
)
def test_tdms(reference_data, name, channel, samples, interval, extremes):
    (trace,) = read_traces(
        reference_data / f"tdms-data/{name}.tdms", "noise", Options(columns={"voltage": channel})
    )
    np.testing.assert_allclose(trace.time, interval * np.arange(samples))
    assert (trace.voltage.min(), trace.voltage.mean(), trace.voltage.max()) == pytest.approx(
        extremes, abs=1e-6
    )


def test_tdms_groups_with_one_channel_name_stay_apart(reference_data):
    options = Options(columns={"voltage": "Dev1_port3_line7 - line 0"})
    traces = read_traces(reference_data / "tdms-data/Digital_Input.tdms", "noise", options)
    assert [len(trace.time) for trace in traces] == [20000, 400, 8]
    assert [trace.time[1] for trace in traces] == pytest.approx([0.0005, 0.025, 1.25])


def test_tdms_with_several_voltages_asks_which(reference_data):
    with pytest.raises(CaprigError, match=r"First  Channel.*--column voltage="):
        read_traces(reference_data / "tdms-data/raw1.tdms", "noise")
