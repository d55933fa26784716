import math
from collections import deque

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from caprig_daemon.devices import DeviceError
from caprig_daemon.devices.keithley import models
from caprig_daemon.devices.keithley.timeline import Timeline
from support.far_end import only
from support.keithley import (
    samples,
)


@only("2400")
def test_time_goes_on_through_the_wrap(bench):
    device = bench.make()
    device.open()
    device.start(["voltage", "current"])
    bench.smu.origin = -99_999.5
    times = samples(device, 12)[2]
    assert times == pytest.approx(np.arange(12) / 10, abs=0.011)
    assert bench.smu.time - bench.smu.origin > 100_000


@only("2400")
@pytest.mark.parametrize(
    ("firmware", "rate"), [("C17   Jul  2 1999", 1.024), ("C18", 1.0), ("B02 /A02", 1.0)]
)
def test_only_old_firmware_has_its_timestamps_corrected(bench, firmware, rate):
    bench.smu.firmware, bench.smu.clock_rate = firmware, rate
    assert samples(bench.started(), 30)[2] == pytest.approx(np.arange(1, 31) / 10, abs=2e-3)


@only("2450")
def test_time_goes_on_for_longer_than_the_buffer_lasts(bench, monkeypatch):
    monkeypatch.setattr(models, "_BUFFERED_READINGS", 9)
    bench.smu.buffer = deque(maxlen=10)
    device = bench.started()
    # Uneven readings, whose distance from the oldest in a full buffer would look like time passing.
    times, truth = [], []
    for count in range(30):
        bench.clock.sleep(0.1 + 0.001 * count)
        times.append(device.read(1).times[0])
        truth.append(bench.smu.time)
    assert np.diff(times) == pytest.approx(np.diff(truth), abs=2e-3)


@only("2400")
def test_a_clock_of_another_rate_is_found_out(bench):
    bench.smu.clock_rate = 1.024
    device = bench.started()
    with pytest.raises(DeviceError, match=r"set clock_factor, which measures as 0\.97[67]"):
        samples(device, 30)
    device.close()
    assert np.isfinite(samples(bench.started(clock_factor=0.9766), 30)[0]).all()


@given(st.lists(st.floats(0, 99_999.99) | st.just(math.nan), min_size=2, max_size=20))
def test_times_rise_whatever_the_stamps(stamps):
    timeline = Timeline(1.0, 100_000.0, 0.01)
    times = [timeline.place(round(stamp, 2), count, count + 0.1) for count, stamp in enumerate(stamps)]
    assert (np.diff(times) > 0).all()
