import subprocess
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from caprig_bus.messages import Channel, Gap
from caprig_bus.settings import SettingsError
from caprig_dsp.methods.dc.discharge.cycling import analyze_gcd
from caprig_dsp.methods.dc.voltammetry import analyze_cv
from caprig_dsp.nodes.catalogue import make_node
from support.dc_curves import Recorder, driven, triangles, values, warned

STEPS = [(0, 1), (1, 20), (-1, 20), (1, 20), (0, 2), (-1, 20), (0, 2), (-1, 2)]


def run(messages, node=None, **settings):
    node = node or make_node("discharge", {"discharge": settings})
    return [result for message in messages for result in node.feed(message)]


def noisy(steps=STEPS, **options):
    time, voltage, wanted = driven(steps, start=0.6, **options)
    random = np.random.default_rng(0)
    return time, random.normal(voltage, 2e-4), random.normal(wanted, 2e-4), wanted


@pytest.mark.parametrize(("block", "early"), [(7, 0), (5000, 0), (50, 3)])
def test_live_and_file_agree_however_frames_are_cut_and_however_late_the_source(block, early):
    time, voltage, current, wanted = noisy()
    live = run(Recorder(block=block).cycling(voltage, current, set_points=wanted, early=early).frames)
    files = analyze_gcd(time, voltage, current, rated_voltage=2.7)
    assert len(live) == len(files) == 3
    for one, other in zip(live[:2], files, strict=False):
        assert values(one) == pytest.approx(values(other), rel=2e-3 if early else 1e-9)
        assert "energy_efficiency" in one.quantities
        assert set(one.data) == {"duration", "current"}


def test_a_restart_at_any_frame_gives_identical_results():
    _, voltage, current, wanted = noisy(rate=10)
    recorder = Recorder(rate=10, block=70).cycling(voltage, current, set_points=wanted)
    recorder.record("hold", np.full(200, 0.5), np.full(200, 1e-4), voltage=0.5, measure="leakage")
    recorder.record("load", voltage[:150], current[:150]).cycling(voltage, current, set_points=wanted)
    frames, node, so_far = recorder.frames, make_node("discharge", {}), []
    undisturbed = run(frames)
    for frame in frames:
        so_far += node.feed(frame)
        stored = {result.origin.record: result for result in so_far}
        for result in run(frames[node.unfinished().get(frame.stream, frame.seq + 1) - 1 :]):
            stored.setdefault(result.origin.record, result)
        assert list(stored.values()) == undisturbed


def test_days_of_floating_are_not_replayed():
    recorder, node = Recorder(rate=0.01), make_node("discharge", {})
    for _ in range(3):
        recorder.record("hold", np.full(200, 2.7), np.full(200, 1e-4), voltage=2.7)
    assert not run(recorder.frames, node)
    assert node.unfinished() == {}


def test_a_gap_in_the_charge_costs_only_the_efficiency():
    frames = Recorder().cycling(*driven(STEPS[:3], start=0.6)[1:]).frames
    (result,) = run([*frames[:10], Gap("raw.dc.A", "retention"), *frames[12:]])
    assert values(result) == pytest.approx({"capacitance": 10, "esr": 0.03, "charge": 20, "energy": 31.4})


def test_a_gap_in_a_discharge_is_flagged_and_an_interruption_or_a_pulse_gives_nothing():
    _, voltage, current = driven([(0, 1), (-1, 20)], start=2.7)
    frames = Recorder().cycling(voltage, current).frames
    assert not run([*frames[:30], Gap("raw.dc.A", "overrun")])[0].origin.complete
    assert not run([*frames[:-1], replace(frames[-1], end="interrupted")])
    assert not run(Recorder().cycling(voltage[:105], current[:105]).frames)


def test_an_open_contact_and_a_clipped_input_are_named():
    (result,) = run(Recorder().record("current", np.zeros(100), np.zeros(100), current=-1).frames)
    assert not result.quantities
    assert warned(result, "check the contacts")
    _, voltage, current = driven([(0, 1), (-1, 20)], start=2.7)
    channels = (Channel("voltage", "V", limit=2.5), Channel("current", "A"))
    (result,) = run(Recorder(channels=channels).cycling(np.minimum(voltage, 2.5), current).frames)
    assert result.data["clipped"]


def test_a_missing_reading_does_not_hide_clipping_in_its_frame():
    _, voltage, current = driven([(0, 1), (-1, 20)], start=2.7)
    voltage[500:502] = 3.0, np.nan
    channels = (Channel("voltage", "V", limit=3.0), Channel("current", "A"))
    (result,) = run(Recorder(channels=channels).cycling(voltage, current).frames)
    assert warned(result, "1 readings were at the end of their range")


def test_uneven_integer_frames_with_a_missing_reading():
    time, voltage, current = driven([(-1, 20)], start=2.7)
    channels = (Channel("voltage", "V", 1e-4, 1.0, u_gain=0.01), Channel("current", "A", 1e-3))
    counts, keep = np.round((voltage - 1) / 1e-4), np.r_[1:100, 100:2001:7]
    counts[50] = np.nan
    recorder = Recorder(channels=channels)
    recorder.before = {"before": {"voltage": 2.7, "current": 0.0, "time": 0.0}}
    recorder.record("current", counts[keep], current[keep] * 1e3, time=time[keep], current=-1)
    (result,) = run(recorder.frames, esr_method="delay", esr_delay="100 ms")
    assert (values(result)["capacitance"], values(result)["esr"]) == pytest.approx((10, 0.04))
    assert result.quantities["capacitance"].u == pytest.approx(0.1, rel=0.01)


def test_a_sweep_gives_each_cycle_as_it_ends():
    time, voltage, current = triangles(3)
    recorder = Recorder(rate=20).record("sweep", voltage, current, low=0, high=2, scan_rate=0.1, cycles=3)
    live = run(recorder.frames)
    assert [(result.origin.part, result.data["cycle"]) for result in live] == [(0, 1), (1, 2), (2, 3)]
    assert live[0].origin.last_seq < live[1].origin.last_seq
    for one, other in zip(live, analyze_cv(time, voltage, current), strict=True):
        assert values(one) == pytest.approx(values(other))


def test_holds_and_open_circuits():
    time, recorder = np.arange(3000.0), Recorder(rate=1)
    recorder.record("hold", np.full(3000, 2.7), 2.7e-4 + np.exp(-time / 50), voltage=2.7, measure="leakage")
    recorder.record("self-discharge", 2.2 + 0.5 * np.exp(-np.maximum(time - 2, 0) / 900), (time < 2) * 2.7e-4)
    leakage, decay = run(recorder.frames)
    assert values(leakage)["holding_resistance"] == pytest.approx(1e4)
    assert values(decay)["self_discharge_resistance"] == pytest.approx(90, rel=1e-4)


@pytest.mark.parametrize("amperes", [-1, 1])
def test_memory_does_not_grow_with_the_record(amperes):
    frame = (
        Recorder(block=10_000)
        .record("current", np.ones(10_000), np.full(10_000, amperes), current=amperes)
        .frames[0]
    )
    node = make_node("discharge", {})
    tracemalloc.start()
    run((replace(frame, index=index, seq=index + 1, end="") for index in range(200)), node)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 500_000, "the samples alone are 48 MB"


def test_a_wrong_setting_is_refused():
    with pytest.raises(SettingsError, match=r"analysis\.discharge: window: expected two fractions"):
        make_node("discharge", {"discharge": {"window": ["40 %", "80 %"]}})


def test_the_nodes_load_neither_scipy_nor_numba():
    code = (
        "import sys, caprig_dsp.nodes.discharge, caprig_dsp.nodes.health;"
        "sys.exit('scipy' in sys.modules or 'numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
