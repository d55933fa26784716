from dataclasses import replace

import numpy as np
import pytest

from caprig_bus.messages import Channel, Frame, Gap, Step
from caprig_dsp.methods.thermal import STAGES
from caprig_dsp.nodes.catalogue import make_node
from support.thermograms import REFERENCE, course, spot, stack

STREAM = "raw.camera.eye"
CHANNELS = (Channel("temperature", "degC", 0.01, -273.15),)
STAGE = np.repeat(STAGES, (20, 60, 10)).tolist()
#: Each cell's first frame, region and hot spot.
CELLS = {"A": (0, [8, 32, 0, 20], (18, 9)), "<b>": (45, [8, 32, 20, 40], (22, 30))}


def camera(interval=2.0):
    images = stack(shares=np.zeros(140), stuck=False)
    for start, _, centre in CELLS.values():
        images[start : start + 90] += 5 * course(stages=(20, 60, 10))[:, None, None] * spot(2, centre)
    counts, frames = np.round((images + 273.15) * 100).astype(np.uint16), []
    for index in range(140):
        steps = tuple(
            Step(
                cell,
                start + 1,
                "thermal",
                stage=STAGE[index - start],
                settings={"region": region, "reference": list(REFERENCE)},
            )
            for cell, (start, region, _) in CELLS.items()
            if 0 <= index - start < 90
        )
        notes = {"current": {step.cell: 1.4 * (step.stage == "heating") for step in steps}}
        frames.append(
            Frame(
                STREAM,
                interval * index,
                index,
                1 / interval,
                CHANNELS,
                counts[index, None],
                steps,
                notes=notes,
                seq=index + 1,
            )
        )
    return frames


def run(messages, node=None, previews=False):
    node = node or make_node("thermal", {})
    return [result for message in messages for result in node.feed(message) if result.preview == previews]


def test_each_cell_has_its_own_result_in_whole_frame_coordinates():
    results = run(camera())
    assert [result.cell for result in results] == list(CELLS)
    for result, (start, _, centre) in zip(results, CELLS.values(), strict=True):
        found = result.quantities
        assert found["max_rise"].value == pytest.approx(5, abs=0.15)
        assert (found["hotspot_row"].value, found["hotspot_column"].value) == pytest.approx(centre, abs=0.2)
        assert (result.origin.first_seq, result.origin.last_seq, result.origin.complete) == (
            start + 1,
            start + 90,
            True,
        )
        assert (result.conditions["current"], result.conditions["heating_time"]) == (1.4, 120)


def test_previews_show_the_heating_so_far():
    previews = [result for result in run(camera(), previews=True) if result.cell == "A"]
    assert 3 <= len(previews) <= 8
    assert previews[0].data["frames"]["heating"] < previews[-1].data["frames"]["heating"]
    assert previews[-1].quantities["max_rise"].value == pytest.approx(5, abs=0.15)


def test_cells_that_start_together_take_turns_with_their_previews():
    frames = [
        replace(frame, steps=(frame.steps[0], replace(frame.steps[0], cell="B")))
        for frame in camera(0.5)[:90]
    ]
    previews = run(frames, previews=True)
    assert [result.cell for result in previews] == ["A", "B"] * 2
    assert len({result.origin.last_seq for result in previews}) == 4


def test_a_fast_camera_is_averaged_and_its_shutter_frames_are_not():
    frames = camera(1 / 60)
    frames[33] = replace(frames[33], data=frames[33].data + 900, notes={"shutter": True})
    result = run(frames)[0]
    assert result.data["frames"]["heating"] < 20
    assert result.data["frames"]["left_out"] == 1
    assert result.quantities["max_rise"].value == pytest.approx(5, abs=0.1)
    assert result.data["currents"] == [1.4]
    assert result.origin.last_seq == 90


@pytest.mark.parametrize(("killed", "interval"), [(30, 2), (100, 2), (100, 1 / 60)])
def test_a_restart_gives_the_same_results(killed, interval):
    frames, node = camera(interval), make_node("thermal", {})
    before = run(frames[:killed], node)
    stored = {}
    for result in before + run(frames[node.unfinished()[STREAM] - 1 :]):
        stored.setdefault((result.cell, result.origin.record, result.origin.part), result)
    assert list(stored.values()) == run(frames)


def test_a_gap_flags_only_the_measurements_that_it_cuts():
    frames = camera()
    first, second = run([*frames[:30], Gap(STREAM, "camera lost"), *frames[40:]])
    assert (first.origin.complete, second.origin.complete) == (False, True)
    assert "camera lost" in first.warnings[0]
    assert first.quantities["max_rise"].value == pytest.approx(5, abs=0.15)


def test_an_empty_frame_ends_or_interrupts_measurements():
    frames, node = camera(), make_node("thermal", {})
    closing = replace(frames[60], data=frames[60].data[:0], steps=(), notes={"interrupted": ["A"]})
    first, second = run([*frames[:60], closing], node)
    assert not first.origin.complete
    assert first.data["frames"]["heating"] == 40
    assert "heating stage has no usable frame" in second.warnings[0]
    assert node.unfinished() == {}


def test_a_region_outside_the_image_gives_a_warning():
    first, second = run([replace(frame, data=frame.data[:, :, :30]) for frame in camera()])
    assert first.quantities
    assert "not inside a frame" in second.warnings[0]


def thermometer(readings):
    channels = tuple(Channel(name, "degC") for name in ("temperature", "reference")[: len(readings)])
    frames = [
        Frame(
            "raw.temperature.A",
            index,
            index,
            1,
            channels,
            readings[:, index, None],
            (Step("A", 1, "thermal", stage=stage),),
            seq=index + 1,
        )
        for index, stage in enumerate(STAGE)
    ]
    (result,) = run([*frames, replace(frames[-1], steps=(), data=readings[:, :0])])
    return result


def test_a_thermometer_gives_the_same_scalars():
    shares = course("settling", (20, 60, 10))
    readings = np.linspace(22, 25, 90) + np.random.default_rng(0).normal(0, 0.02, (2, 90))
    readings[0] += 5 * shares
    readings[0, 50] = 85
    result = thermometer(readings)
    assert result.quantities.keys() == {"mean_rise", "max_rise", "baseline_temperature"}
    assert result.quantities["mean_rise"].value == pytest.approx(5 * shares[20:80].mean(), abs=0.03)
    assert result.quantities["max_rise"].value == pytest.approx(5, abs=0.06)
    assert result.conditions["sensor"] == "thermometer"


def test_a_thermometer_with_no_noise_has_its_resolution_in_u():
    readings = np.round((22.03 + 5 * course("settling", (20, 60, 10))) * 16) / 16
    assert thermometer(readings[None]).quantities["mean_rise"].u == pytest.approx(1 / 16 / 6**0.5, rel=0.01)
