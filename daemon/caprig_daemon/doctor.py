"""Tries a rig's instruments with every output off, and says what would stop a run."""

import math
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from caprig_bus.messages import Channel
from caprig_daemon.config.rig import CellPlan, Rig
from caprig_daemon.devices.interface import (
    AnalogInput,
    Camera,
    DeviceError,
    EndOfRecording,
    Image,
    Thermometer,
)
from caprig_daemon.devices.traits import Unacknowledged
from caprig_daemon.link import Link
from caprig_daemon.safe_state import has_outputs
from caprig_daemon.scene import Scene

Verdict = Literal["ok", "warning", "failed"]
_T = TypeVar("_T")

_BLOCK = 0.1
# Under this share of the rated voltage, a reading's sign may be the instrument's offset.
_EMPTY = 0.01
# Over this share of the rated current, a reading with the outputs off is more than an offset.
_STRAY = 0.02
# A sensor is waited for as the stale-reading interlock would, but no longer than a person would.
_MISSED_READINGS, _SLACK, _LONGEST_WAIT = 3, 5.0, 20.0


@dataclass(frozen=True)
class Finding:
    verdict: Verdict
    subject: str
    text: str


def check_data_directory(path: Path) -> Finding:
    nearest = next(folder for folder in (path, *path.parents) if os.path.lexists(folder))
    if nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK):
        return Finding("ok", "data", f"{path} can be written")
    return Finding(
        "failed", "data", f"{nearest} is no folder that this user can write to; choose another data_dir"
    )


def examine(rig: Rig, seconds: float) -> list[Finding]:
    """Open every device, which makes it safe, then read each for `seconds`."""
    visits = [_Visit(Link(device), rig) for device in rig.devices.values()]
    with ThreadPoolExecutor(len(visits)) as pool:
        try:
            list(pool.map(_Visit.open, visits))
            list(pool.map(lambda visit: visit.read(seconds), visits))
        finally:
            for visit in visits:
                visit.close()
    return [finding for visit in visits for finding in visit.findings]


class _Visit:
    def __init__(self, link: Link, rig: Rig) -> None:
        self._link, self._device, self._cells = link, link.device, list(rig.cells.values())
        self._driver = rig.tables.devices[link.name]["driver"]
        self._rate = 0.0
        self.findings: list[Finding] = []

    def _say(self, verdict: Verdict, text: str, cell: CellPlan | None = None) -> None:
        subject = f"cell {cell.name}" if cell else f"device {self._link.name}"
        self.findings.append(Finding(verdict, subject, text.removeprefix(f"{subject}: ")))

    def _wired(self, *keys: str) -> Iterator[tuple[CellPlan, str, str]]:
        for cell in self._cells:
            for key, port in cell.table.wires():
                if key in keys and port.device == self._link.name:
                    yield cell, key, port.name

    def open(self) -> None:
        try:
            self._link.open()
        except DeviceError as error:
            self._say("failed", str(error))
            return
        if isinstance(self._device, Unacknowledged):
            self._say("warning", f"{self._driver} was told to switch off, but never answers; check it by eye")
        else:
            self._say("ok", f"{self._driver} opens" + ", and its outputs are off" * has_outputs(self._device))

    def close(self) -> None:
        if self._link.opened and not self._link.close():
            self._say("failed", "its outputs could not be confirmed off; check them, and run `caprig safe`")

    def read(self, seconds: float) -> None:
        try:
            if self._link.opened:
                with self._link.using():
                    self._read_inputs(seconds)
                    self._read_thermometers()
                    self._read_camera()
        except DeviceError as error:
            self._say("failed", str(error))

    def _read_inputs(self, seconds: float) -> None:
        device = self._device
        ports = list(dict.fromkeys(port for _, _, port in self._wired("voltage", "current", "noise")))
        if not ports or not isinstance(device, AnalogInput):
            return
        found = device.start(ports)
        self._rate, deadline, blocks = found.rate, time.monotonic() + seconds, []
        with suppress(EndOfRecording):
            while True:
                blocks.append(device.read(math.ceil(_BLOCK * found.rate)).data)
                # A driver may explain a reading that is no number in its next call.
                puzzling = not np.isfinite(blocks[-1]).all() and time.monotonic() < deadline + 1
                enough = not found.real_time and blocks[-1].size and len(blocks) * _BLOCK >= seconds
                if not puzzling and (enough or time.monotonic() >= deadline):
                    break
        if not any(block.size for block in blocks):
            self._say("failed" if found.real_time else "warning", f"no sample came in {seconds:g} s")
            return
        data = np.hstack(blocks)
        for cell, key, port in self._wired("voltage", "current"):
            channel = found.channels[ports.index(port)]
            values = data[ports.index(port)].astype(np.float64) * channel.scale + channel.offset
            self._say(*_judge(cell, key, values, channel), cell)

    def _wait(
        self, question: Callable[[], _T | None], interval: float, what: str, cell: CellPlan
    ) -> _T | None:
        due = _MISSED_READINGS * interval + _SLACK
        deadline = time.monotonic() + min(due, _LONGEST_WAIT)
        while (answer := question()) is None and time.monotonic() < deadline:
            # The sensors of a device with an input may follow its clock.
            if self._rate and isinstance(self._device, AnalogInput):
                self._device.read(math.ceil(_BLOCK * self._rate))
            else:
                time.sleep(_BLOCK)
        if answer is None:
            text = f"no good {what} in {min(due, _LONGEST_WAIT):.0f} s; check the sensor and its settings"
            self._say("failed" if due <= _LONGEST_WAIT else "warning", text, cell)
        return answer

    def _read_thermometers(self) -> None:
        for cell, key, port in self._wired("thermometer", "reference_thermometer"):
            device = self._device
            assert isinstance(device, Thermometer)
            question = lambda device=device, port=port: device.temperature(port)  # noqa: E731
            if (
                celsius := self._wait(question, device.reading_interval, f"reading of its {key}", cell)
            ) is not None:
                self._judge_temperature(cell, key, celsius)

    def _read_camera(self) -> None:
        device, cells = self._device, [cell for cell, _, _ in self._wired("camera")]
        if not cells or not isinstance(device, Camera):
            return

        def good_image() -> Image | None:
            return next((image for image in device.images() if not image.shutter), None)

        if (image := self._wait(good_image, device.image_interval, "image", cells[0])) is not None:
            for cell in cells:
                hottest, excess = Scene(image).look_at(cell.table)
                if math.isfinite(hottest + excess):
                    self._judge_temperature(cell, "camera", hottest)
                else:
                    size = "{} rows and {} columns".format(*image.pixels.shape)
                    self._say("failed", f"its region or reference is not within the image's {size}", cell)

    def _judge_temperature(self, cell: CellPlan, key: str, celsius: float) -> None:
        if celsius > cell.limits.max_temperature and key != "reference_thermometer":
            self._say(
                "failed",
                f"{key} {celsius:.1f} degC is over the limit of {cell.limits.max_temperature:g}",
                cell,
            )
        else:
            self._say("ok", f"{key} {celsius:.1f} degC", cell)


def _judge(cell: CellPlan, key: str, values: NDArray[np.float64], channel: Channel) -> tuple[Verdict, str]:
    if not np.isfinite(values).all():
        return "failed", f"the {key} reading is not a number; check the leads and the range"
    mean, unit = float(values.mean()), "V" if key == "voltage" else "A"
    text = f"{key} {mean:.4g} {unit} (scatter {values.std():.2g} {unit})"
    if channel.limit and np.abs(values).max() >= 0.999 * channel.limit:
        return "failed", f"{text} is at the end of the input's range; check that the cell is connected"
    if key == "current":
        stray = cell.table.source and abs(mean) > _STRAY * (cell.table.rated_current or 0.0)
        return (
            ("failed", f"{text} flows with the outputs off; check the source and the shunt")
            if stray
            else ("ok", text)
        )
    empty = _EMPTY * cell.table.rated_voltage
    if mean > cell.limits.max_voltage:
        return (
            "failed",
            f"{text} is over the limit of {cell.limits.max_voltage:.4g} V; check the cell and the leads",
        )
    if mean < min(cell.limits.min_voltage, 0.0) or (mean < -empty and cell.limits.min_voltage > -10 * empty):
        return "failed", f"{text} is negative; the cell or its sense leads are reversed"
    if mean < cell.limits.min_voltage:
        return "failed", f"{text} is under the limit of {cell.limits.min_voltage:.4g} V"
    if abs(mean) < empty:
        return "warning", f"{text} is too near 0 to show the polarity, or that a cell is connected"
    return "ok", text
