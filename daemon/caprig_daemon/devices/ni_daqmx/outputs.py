"""The analog outputs.

A steady current is an untimed task for that output alone. A waveform needs the board's one timed task, which
no output can join or leave without a break in the others. So it serves one output at a time, in turn.
"""

import math
from typing import Any

import numpy as np
from nidaqmx.constants import AcquisitionType, AOIdleOutputBehavior, RegenerationMode
from nidaqmx.errors import DaqError
from nidaqmx.stream_writers import AnalogSingleChannelWriter
from numpy.typing import NDArray

from caprig_daemon.devices.interface import DeviceError
from caprig_daemon.devices.ni_daqmx.faults import code_of, is_refusal, prefer
from caprig_daemon.devices.ni_daqmx.runtime import Runtime

_ROUNDING = 1 + 1e-9
# A short buffer keeps the bus busy, and some boards want an even one.
_LEAST_SAMPLES = 2048
_INVALID_VALUE = -200077


class Outputs:
    """The caller lets one thread in at a time."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime, self._settings = runtime, runtime.settings
        #: The output whose task is timed.
        self._playing: str | None = None
        self._queue: list[str] = []
        self._rates: dict[float, float] = {}
        #: False once the board has refused an untimed task.
        self.untimed = True
        self._triggers = True

    def set_current(self, port: str, current: float) -> None:
        volts = self._volts(port, np.array([current]))
        if self._playing == port:
            # Clearing the task leaves its last sample on the output, until the write below.
            self._runtime.release(port)
            self._playing = None
        if self.untimed:
            try:
                self._write(port, float(volts[0]))
                return
            except DaqError as error:
                # Sound and vibration boards may have timed output only. They have a single output to serve.
                if code_of(error) != _INVALID_VALUE or len(self._settings.sources) > 1:
                    raise
        self._repeat(port, volts, self._settings.output_rate or self._settings.sample_rate, None)
        self.untimed = False

    def off(self, port: str) -> None:
        self._queue = [waiting for waiting in self._queue if waiting != port]
        self.set_current(port, 0.0)

    def safe(self, port: str) -> None:
        """Switch off with a new task, since the board may have aborted the old one."""
        self._runtime.release(port)
        self.off(port)

    def may_play(self, port: str) -> bool:
        if port not in self._queue:
            self._queue.append(port)
        return self._queue[0] == port and self._playing in (None, port)

    def rate(self, port: str, wanted: float) -> float:
        """Ask what the clock makes of a rate. A task that is never started reserves nothing."""
        if wanted not in self._rates:
            with self._runtime.new_task("probe") as task:
                self._add(task, port)
                task.timing.cfg_samp_clk_timing(wanted, sample_mode=AcquisitionType.CONTINUOUS)
                self._rates[wanted] = float(task.timing.samp_clk_rate)
            self._runtime.release("probe")
        return self._rates[wanted]

    def play(self, port: str, current: NDArray[np.float64], rate: float, trigger: str | None) -> None:
        if self._playing not in (None, port):
            raise DeviceError(
                f"{self._settings.device} has one waveform generator, and {self._playing} is using it; "
                "start this step later"
            )
        volts = self._volts(port, current)
        if not math.isclose(self.rate(port, rate), rate, rel_tol=1e-9):
            raise DeviceError(f"{self._settings.device} cannot update its output at {rate:g} S/s")
        # The output holds its value while the waveform is loaded.
        self.off(port)
        try:
            self._repeat(port, volts, rate, trigger if self._triggers else None)
        except DaqError as error:
            if not (trigger and self._triggers and is_refusal(error)):
                raise
            self._repeat(port, volts, rate, None)
            self._triggers = False
        self._playing = port

    def check(self) -> None:
        """Raise the error that has stopped a timed task, which nothing else would report."""
        for port in self._settings.sources:
            if (port == self._playing or not self.untimed) and (task := self._runtime.task(port)) is not None:
                task.is_task_done()

    def _volts(self, port: str, current: NDArray[np.float64]) -> NDArray[np.float64]:
        source = self._settings.sources[port]
        if not (peak := float(np.abs(current).max())) <= source.max_current * _ROUNDING:
            raise DeviceError(f"{peak:g} A is more than the max_current of {port}, {source.max_current:g} A")
        volts = source.safe_voltage + current / source.transconductance
        return volts.clip(-source.span, source.span)

    def _add(self, task: Any, port: str) -> Any:
        span = self._settings.sources[port].span
        return task.ao_channels.add_ao_voltage_chan(self._runtime.physical(port), min_val=-span, max_val=span)

    def _write(self, port: str, volts: float) -> None:
        if (task := self._runtime.task(port)) is None:
            with self._runtime.new_task(port) as task:
                self._add(task, port)
                task.start()
        AnalogSingleChannelWriter(task.out_stream).write_one_sample(volts, self._settings.timeout)

    def _repeat(self, port: str, volts: NDArray[np.float64], rate: float, trigger: str | None) -> None:
        copies = math.ceil(_LEAST_SAMPLES / len(volts))
        volts = np.tile(volts, copies + copies * len(volts) % 2)
        with self._runtime.new_task(port) as task:
            channel = self._add(task, port)
            task.timing.cfg_samp_clk_timing(
                rate, sample_mode=AcquisitionType.CONTINUOUS, samps_per_chan=len(volts)
            )
            task.out_stream.regen_mode = RegenerationMode.ALLOW_REGENERATION
            if not self._settings.sources[port].safe_voltage:
                prefer(channel, "ao_idle_output_behavior", AOIdleOutputBehavior.ZERO_VOLTS)
            if trigger:
                task.triggers.start_trigger.cfg_dig_edge_start_trig(trigger)
            AnalogSingleChannelWriter(task.out_stream).write_many_sample(volts, self._settings.timeout)
            task.start()
