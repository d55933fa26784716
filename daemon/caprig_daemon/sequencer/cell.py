"""One cell's state: when its protocol may run, and what stops it.

The input's thread, the sensors' threads, the watch and the operator all come here, under one lock.
"""

import math
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

from caprig_bus.errors import CaprigError
from caprig_bus.status import CellState, CellStatus
from caprig_daemon.config import steps
from caprig_daemon.config.rig import CellPlan
from caprig_daemon.config.tables import RigTables
from caprig_daemon.devices.interface import DeviceLost, InputFormat
from caprig_daemon.interlocks import Interlocks, Trip
from caprig_daemon.link import Link
from caprig_daemon.logbook import Logbook
from caprig_daemon.samples import Reading, Samples
from caprig_daemon.sequencer import cursor, dc_actions
from caprig_daemon.sequencer.ac_actions import Waveforms, excitations
from caprig_daemon.sequencer.action import Action, Bench
from caprig_daemon.sequencer.monitor_action import Monitor
from caprig_daemon.sequencer.noise_action import Noise
from caprig_daemon.sequencer.outputs import Outputs
from caprig_daemon.sequencer.records import Recorder
from caprig_daemon.sequencer.standby import Standby
from caprig_daemon.sequencer.thermography import Thermography
from caprig_daemon.sequencer.walk import Progress, Walk

_ACTIONS: dict[type, type[Action[Any]]] = {
    steps.Rest: dc_actions.Rest,
    steps.ConstantCurrent: dc_actions.ConstantCurrent,
    steps.Load: dc_actions.Load,
    steps.Hold: dc_actions.Hold,
    steps.Sweep: dc_actions.Sweep,
    steps.AcStep: Waveforms,
    steps.Noise: Noise,
    steps.Monitor: Monitor,
}
_SAVE_SECONDS = 60.0
# A monitored cell that stays past a limit raises its alarm this often.
_ALARM_SECONDS = 3600.0


class Cell:
    def __init__(self, plan: CellPlan, rig: RigTables, links: Mapping[str, Link], logbook: Logbook) -> None:
        self.plan, self.name, self._logbook = plan, plan.name, logbook
        self.lock = threading.RLock()
        self.links = {port.device: links[port.device] for _, port in plan.table.wires()}
        stored = logbook.load(f"cell.{self.name}")
        self.progress = Progress.from_stored(stored) if stored else Progress()
        self._recorder = Recorder(plan, self.progress, logbook.send, logbook.record_numbers)
        self._bench = Bench(plan.table, Outputs(plan, links), self._recorder, self.progress)
        self.thermography = Thermography(plan.table, self._recorder)
        self._stale_after = rig.safety.stale_after + rig.acquisition.block
        self._interlocks = Interlocks(plan, self.links, self._stale_after + rig.acquisition.block)
        self._walk = Walk(plan.protocol.root, self.progress)
        self._action: Action[Any] | None = None
        self._standby = Standby(self._bench, self._interlocks, self.links)
        self._noisy = False
        self._alarmed_at: dict[str, float] = {}
        self._saved_at = 0.0
        #: When the input last gave a sample, on the monotonic clock.
        self.sampled_at: float | None = None
        #: Set once the guardian and the nodes are up. No cell starts before.
        self.released = False

    def prepare(self, input_format: InputFormat, grain: int) -> None:
        """Learn the input's real rate, and design the waveforms now rather than in mid-run."""
        bench = self._bench
        bench.rate, bench.grain, self._noisy = input_format.rate, grain, input_format.noisy
        for where, step in self.plan.protocol.steps:
            if isinstance(step, steps.AcStep) and all(link.connected for link in self.links.values()):
                try:
                    excitations(step, bench.rate, bench.outputs.waveform_rate(bench.rate))[0][0].waveform()
                except DeviceLost:
                    return
                except CaprigError as error:
                    raise CaprigError(f"{where} (for cell {self.name}): {error}") from None

    def time_left(self) -> float:
        """Return the seconds after which the cell wants its next block."""
        with self.lock:
            if self._action is not None:
                return min(self._action.time_left(), self._action.timeout - self._action.seconds)
            return math.inf

    def on_reading(self, reading: Reading) -> None:
        with self._guarded():
            self.sampled_at = time.monotonic()
            for sensor in self._interlocks.sensors.values():
                sensor.age += reading.duration
            done = False
            try:
                done = self._run(reading) if self._action else self._stand_by(reading)
            finally:
                voltage, current = float(reading.voltage[-1]), float(reading.current[-1])
                if math.isfinite(voltage + current):
                    self._recorder.remember(reading.dc, voltage, current)
            if done:
                self._next_step()

    def on_noise(self, samples: Samples) -> None:
        with self.lock:
            if isinstance(self._action, Noise):
                self._action.hear(samples)

    def on_temperature(self, key: str, hottest: float, excess: float) -> None:
        with self._guarded():
            if math.isfinite(hottest + excess):
                sensor = self._interlocks.sensors[key]
                sensor.hottest, sensor.excess, sensor.age = hottest, excess, 0.0
                if self._action and self.plan.table.has_outputs:
                    self._interlocks.check_temperature(self.progress.zeros)

    def on_noise_target(self, record: int) -> None:
        with self.lock:
            if isinstance(self._action, Noise):
                self._action.finish_early(record)

    def on_device_lost(self, link: Link) -> None:
        with self.lock:
            cell = self.plan.table
            streams = []
            if link.name == cell.voltage.device:
                streams.append(self._action.record.stream if self._action else f"raw.dc.{self.name}")
            if cell.noise and link.name == cell.noise.device and isinstance(self._action, Noise):
                streams.append(self._action.noise.stream)
            if self._action:
                self.halt("waiting", link.error)
            if link.name == cell.voltage.device:
                self._standby.reset()
                self._recorder.latest = None
            for key, sensor in self._interlocks.sensors.items():
                if getattr(cell, key).device == link.name:
                    sensor.age = math.inf
            for stream in streams:
                self._logbook.gap(stream, link.error, self.name)

    def on_end_of_recording(self, last: bool) -> None:
        with self.lock:
            if isinstance(self._action, Monitor):
                self._action.finish()
                self._recorder.latest = None
                self._action.start()
            if last and self.progress.state in ("running", "waiting"):
                self.halt("finished", "the recording has ended")

    def watch(self) -> None:
        """Trip a cell under power whose input has gone quiet."""
        with self._guarded():
            silence = time.monotonic() - (self.sampled_at or 0.0)
            if self._action and self.plan.table.has_outputs and silence > self._stale_after:
                raise Trip("stale", f"no sample from {self.plan.table.voltage.device} for {silence:.1f} s")

    def halt(self, state: CellState, reason: str, interlock: str = "") -> None:
        """Switch the outputs off, end what was being measured, and enter a state other than running."""
        action, self._action = self._action, None
        failures = self._bench.outputs.safe() if self.progress.state == "running" or interlock else []
        if action:
            action.interrupt()
            self._note(action)
        self.thermography.end(interrupted=True)
        if state in ("stopped", "finished"):
            self.progress.cursor = self.progress.resume_at = ()
        self.enter(state, reason, interlock)
        for failure in dict.fromkeys(failures):
            self._logbook.event("device", f"an output may still be on: {failure}", self.name, "alarm")

    def enter(self, state: CellState, reason: str, interlock: str = "", needs_operator: bool = False) -> None:
        """Change state, and store and announce that."""
        progress = self.progress
        progress.state, progress.reason, progress.interlock = state, reason, interlock
        progress.needs_operator = needs_operator or bool(interlock)
        self._standby.reset()
        self._save(urgent=True)
        if interlock:
            self._logbook.event("trip", reason, self.name, "alarm", interlock=interlock)
        else:
            text = f"{state}: {reason}" if reason else state
            self._logbook.event("state", text, self.name, "alarm" if needs_operator else "info", state=state)

    def shut_down(self, reason: str) -> None:
        with self.lock:
            self.released = False
            if self._action:
                self.halt("waiting", reason)
            self._standby.reset()

    def status(self) -> CellStatus:
        progress, action, latest = self.progress, self._action, self._recorder.latest
        place = progress.cursor if progress.fingerprint == self.plan.fingerprint else ()
        finished = 1.0 if progress.state == "finished" else None
        temperatures = [
            sensor.hottest for sensor in self._interlocks.sensors.values() if sensor.age < math.inf
        ]
        return CellStatus(
            self.name,
            progress.state,
            progress.reason,
            progress.interlock,
            progress.serial,
            progress.run,
            self.plan.protocol.name,
            action.step.step if action else "",
            action.step.label if action else "",
            progress.cycle,
            cursor.progress(self.plan.protocol.root, place) if place else finished,
            progress.elapsed,
            latest[0] if latest else None,
            latest[1] if latest else None,
            max(temperatures, default=None),
            None if self.sampled_at is None else time.monotonic() - self.sampled_at,
            progress.needs_operator,
        )

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        with self.lock:
            try:
                yield
            except Trip as trip:
                self.halt("tripped", str(trip), trip.interlock)
            except DeviceLost as error:
                self.halt("waiting", str(error))
            except CaprigError as error:
                self.halt("tripped", str(error), "device")

    def _run(self, reading: Reading) -> bool:
        action = self._action
        assert action is not None
        self.progress.elapsed += reading.duration
        if not self.plan.table.has_outputs:
            self._monitor(reading)
        else:
            try:
                self._interlocks.check_limits(reading)
                self._interlocks.check_temperature(self.progress.zeros)
                self._interlocks.check_alive(reading, self._bench.outputs.current, self._noisy)
            except Trip:
                action.record.write(action.samples(reading))
                raise
        self.thermography.add(reading)
        if self.progress.elapsed - self._saved_at > _SAVE_SECONDS:
            self._note(action)
            self._save()
        return action.feed(reading)

    def _monitor(self, reading: Reading) -> None:
        """Raise an alarm for a limit that is passed. There is nothing to switch off, so the record goes on."""
        interlocks, elapsed = self._interlocks, self.progress.elapsed
        checks = (
            partial(interlocks.check_limits, reading),
            partial(interlocks.check_temperature, self.progress.zeros),
        )
        for check in checks:
            try:
                check()
            except Trip as trip:
                if abs(elapsed - self._alarmed_at.get(trip.interlock, -math.inf)) > _ALARM_SECONDS:
                    self._alarmed_at[trip.interlock] = elapsed
                    text = f"{trip} (monitor only)"
                    self._logbook.event("trip", text, self.name, "alarm", interlock=trip.interlock)

    def _stand_by(self, reading: Reading) -> bool:
        """Record a cell that is not running, and start it if it is waiting and passes its check."""
        progress, standby = self.progress, self._standby
        waiting = progress.state == "waiting" and self.released
        if waiting and not self.plan.table.has_outputs and not standby.obstacle():
            # A monitored cell's first block is part of its record.
            self._begin()
            return self._run(reading)
        standby.take(reading)
        if not waiting:
            return False
        if obstacle := standby.obstacle():
            progress.reason = obstacle
            if standby.is_overdue() and not progress.needs_operator:
                self.enter("waiting", obstacle, needs_operator=True)
        elif doubt := standby.doubt(reading):
            self.enter("paused", doubt, needs_operator=True)
        else:
            self._recorder.remember(reading.dc, float(reading.voltage[-1]), float(reading.current[-1]))
            self._begin()
        return False

    def _begin(self) -> None:
        self._interlocks.begin(self.progress.zeros)
        self._bench.set_charge(False)
        if earlier := self._walk.rewind():
            self._logbook.event(
                "protocol", f"going back to the {earlier.step} step, to repeat the measurement", self.name
            )
        self.enter("running", "")
        self._start_step()

    def _next_step(self) -> None:
        action, self._action = self._action, None
        assert action is not None
        if self._walk.leave(action.step, action.seconds):
            self._start_step()
        else:
            self.thermography.end(interrupted=False)
            self.halt("finished", "")

    def _start_step(self) -> None:
        step, seconds = self._walk.enter()
        kind = next(_ACTIONS[base] for base in type(step).__mro__ if base in _ACTIONS)
        action = kind(step, self._bench, seconds)
        self.thermography.enter(step, self.progress.cycle)
        self._note(action)
        action.start()
        self._action = action
        self._save(urgent=True)

    def _note(self, action: Action[Any]) -> None:
        """Bring up to date what a resume needs to know of the step under way."""
        step = action.step
        self._walk.note(step, action.seconds)
        drains = isinstance(step, steps.Discharge | steps.Load | steps.Noise | steps.Monitor)
        self.progress.expected_voltage = 0.0 if drains else min((self._bench.voltage, *step.voltages()))

    def _save(self, urgent: bool = False) -> None:
        self._saved_at = self.progress.elapsed
        self._logbook.save(f"cell.{self.name}", self.progress.to_stored(), urgent)
