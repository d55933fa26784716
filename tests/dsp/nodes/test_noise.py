from dataclasses import replace

import numpy as np
import pytest

from caprig_bus.messages import Channel, Frame, Gap, Step
from caprig_bus.settings import SettingsError
from caprig_dsp.nodes.catalogue import make_node
from support.noise_records import WHITE, decay, noise

CHANNEL = Channel("voltage", "V", scale=0.1 / 2**23, limit=0.1)


def record(seconds=30, rate=1000, **settings):
    counts = np.round((decay(seconds, rate) + noise(1, seconds, rate)) / CHANNEL.scale).astype(np.int32)
    step = Step("A", 7, "noise", settings={"gain": 100} | settings)
    frames = [
        Frame("raw.noise.A", n / 10, 100 * n, rate, (CHANNEL,), block[None], (step,), n, seq=n + 1)
        for n, block in enumerate(np.split(counts, 10 * seconds))
    ]
    return [*frames[:-1], replace(frames[-1], end="done")]


def run(messages):
    node = make_node("noise", {})
    return [result for message in messages for result in node.feed(message)]


def test_previews_sharpen_towards_the_one_result():
    *previews, final = run(record(resistance=100))
    errors = [preview.data["band_error"] for preview in previews if preview.data["band_error"]]
    assert all(preview.preview for preview in previews)
    assert errors[0] > 2 * errors[-1] > 0
    assert (final.preview, final.cell, final.origin.part, final.origin.complete) == (False, "A", 0, True)
    assert final.conditions == {"band_low": 2, "band_high": 20, "gain": 100, "resistance": 100}
    assert final.quantities["white_level"].value / WHITE == pytest.approx(1, abs=0.03)


def test_the_short_form_gives_one_result_whenever_the_step_ends():
    frames = record(target_error=0.1, band=[5, 15])
    final = run(frames)[-1]
    stopped = final.origin.last_seq
    assert (final.verdict, final.preview) == ("target_reached", False)
    assert stopped < 150
    for end in ("done", "interrupted"):
        results = run([*frames[: stopped + 3], replace(frames[stopped + 3], end=end)])
        assert [result for result in results if not result.preview] == [final]


def test_a_gap_gives_a_flagged_result():
    final = run([*record()[:100], Gap("raw.noise.A", "overrun")])[-1]
    assert not final.origin.complete
    assert final.data["duration"] == 10


@pytest.mark.parametrize(("change", "message"), [({"rate": 0}, "even sampling"), ({}, "record for longer")])
def test_a_record_with_no_spectrum_gives_a_warning(change, message):
    (result,) = run([replace(record()[0], end="done", **change)])
    assert not result.quantities
    assert message in result.warnings[0]


@pytest.mark.parametrize(
    "table", [{"band": ["20 Hz", "2 Hz"]}, {"max_frequency": "10 Hz"}, {"mains": "50 V"}]
)
def test_wrong_settings_are_refused(table):
    with pytest.raises(SettingsError, match=r"analysis\.noise"):
        make_node("noise", {"noise": table})
