"""Workbooks, TDMS, NumPy and PalmSens files."""

import json
import sys
import zipfile
from datetime import timedelta

import nptdms
import numpy as np
import openpyxl
import pytest

from caprig.analysis.files import analyze_file
from caprig.analysis.options import Options
from caprig.formats.traces import read_traces
from caprig_bus.errors import CaprigError
from support.measurement_files import cycles, written


def capacitances(path, **options):
    return [
        round(r.quantities["capacitance"].value, 2) for r in analyze_file("gcd", path, Options(**options))
    ]


def test_each_sheet_of_a_workbook_is_analysed(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    for title, capacitance in (("new", 2.0), ("aged", 1.5)):
        sheet = book.create_sheet(title)
        for row in (["Cell 3"], [], [None, "Time", "Voltage\n(V)", "Current (mA)"]):
            sheet.append(row)
        for time, voltage, current in zip(*cycles(capacitance=capacitance, rate=20), strict=True):
            sheet.append([None, timedelta(seconds=time), voltage, str(1e3 * current)])
    path = tmp_path / "workbook.without-its-extension"
    book.save(path)
    assert capacitances(path) == [2.0, 1.5]
    assert capacitances(path, sheet="AGED") == [1.5]
    with pytest.raises(CaprigError, match="choose from 'new', 'aged'"):
        capacitances(path, sheet="old")


def test_a_zip_bomb_is_refused_unopened(tmp_path):
    with zipfile.ZipFile(tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(2**24 + 1))
    with pytest.raises(CaprigError, match="unpacks to 16 MiB, over the limit"):
        read_traces(tmp_path / "bomb.xlsx")


def test_tdms_waveforms_are_timed_by_their_increment(tmp_path):
    _, voltage, current = cycles()
    with nptdms.TdmsWriter(tmp_path / "run.tdms") as writer:
        writer.write_segment(
            [
                nptdms.ChannelObject("run", name, values, {"wf_increment": 0.1, "unit_string": unit})
                for name, values, unit in (("Dev1/ai0", voltage, "Volts"), ("Dev1/ai1", 1e3 * current, "mA"))
            ]
        )
    assert capacitances(tmp_path / "run.tdms") == [10.0]


def test_numpy_arrays(tmp_path):
    np.save(tmp_path / "rows.npy", np.array(cycles()).T)
    assert capacitances(tmp_path / "rows.npy") == [10.0]
    np.save(tmp_path / "objects.npy", np.array([{}]))
    with pytest.raises(CaprigError, match="NumPy file"):
        capacitances(tmp_path / "objects.npy")


def test_palmsens_currents_are_in_microamperes_and_scans_are_joined(tmp_path):
    def array(code, unit, name, symbol, values):
        described = {"type": f"PalmSens.Units.{unit}", "q": name, "s": symbol}
        return {"arraytype": code, "unit": described, "datavalues": [{"v": value} for value in values]}

    scan = [array(1, "Volt", "Potential", "V", [0, 1]), array(2, "MicroAmpere", "Current", "A", [5, -5])]
    session = {"type": "PalmSens.DataFiles.SessionFile", "measurements": [{"dataset": {"values": scan * 2}}]}
    (trace,) = read_traces(written(tmp_path, (json.dumps(session) + "\ufeff").encode("utf-16")), "cv")
    assert trace.current == pytest.approx([5e-6, -5e-6] * 2)


def test_mpr_without_its_extra_says_how_to_export(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "yadg.extractors.eclab.mpr", None)
    with pytest.raises(CaprigError, match=r"caprig\[mpr\].*\.mpt.*Export as Text"):
        read_traces(written(tmp_path, b"BIO-LOGIC MODULAR FILE\x1a"))
