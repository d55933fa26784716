"""The command sets of the 2400, and of the 2450 and 2460."""

import math
import re
from typing import TypeVar

from caprig_daemon.devices.interface import DeviceError, Place
from caprig_daemon.devices.keithley.meter import Function, Meter
from caprig_daemon.devices.keithley.scpi import Scpi
from caprig_daemon.devices.keithley.settings import (
    ENVELOPE,
    Keithley2400Settings,
    Keithley2450Settings,
    Keithley2460Settings,
)
from caprig_daemon.devices.transport import SerialConnection, TcpConnection

_SWITCHED_OFF = "its output was switched off by its key, its interlock or a power cut"
_OTHER = {"CURR": "VOLT", "VOLT": "CURR"}
_TERMINALS = {"front": "FRON", "rear": "REAR"}
_OVER_RANGE_BIT, _FOUR_WIRE_BIT = 1 << 0, 1 << 22
# Timestamps count from the oldest reading in the buffer, so it is emptied well before that is overwritten.
_EMPTY_BUFFER, _BUFFERED_READINGS = ':TRAC:CLE "defbuffer1"', 9000


class Keithley2400(Meter[Keithley2400Settings]):
    settings_type = Keithley2400Settings
    _models = ("2400", "2401", "2410")
    _off_state_headers = (":OUTP:SMOD",)
    _stamp_wrap = 100_000.0

    def __init__(self, settings: Keithley2400Settings, place: Place) -> None:
        connection = SerialConnection(settings, place.folder, settings.baud)
        super().__init__(settings, place, Scpi(connection, "\r", device_clear=b"\x03"))

    def _clock_factor(self, identity: str) -> float:
        # Up to firmware C17 a "millisecond" is 1/1024 s (Series 2400 User's Manual, "Timestamp accuracy").
        firmware = re.search(r",\s*C(\d+)[^,]*$", identity)
        return 1000 / 1024 if firmware and int(firmware[1]) <= 17 else 1.0

    def _set_up(self) -> list[str]:
        settings = self.settings
        # A quantity's measure range can be set only while the other is the source.
        return [
            ":SOUR:CLE:AUTO OFF;:SOUR:DEL 0;:ARM:COUN 1;:ARM:SOUR IMM;:TRIG:COUN 1;:TRIG:SOUR IMM;:TRIG:DEL 0",
            ":SENS:FUNC:CONC ON;:SENS:FUNC:OFF 'RES';:SENS:FUNC 'VOLT','CURR';:FORM:ELEM VOLT,CURR,TIME,STAT",
            f":SENS:VOLT:NPLC {settings.nplc:g};:SENS:AVER OFF;:SYST:AZER ON;:SYST:TIME:RES:AUTO OFF",
            f":ROUT:TERM {_TERMINALS[settings.terminals]};:SYST:RSEN {settings.four_wire:d}",
            ":SOUR:FUNC VOLT;:SOUR:VOLT:MODE FIX;:SOUR:VOLT 0;:SOUR:VOLT:RANG 20;:SENS:CURR:RANG:AUTO ON",
            ":SOUR:FUNC CURR;:SOUR:CURR:MODE FIX;:SOUR:CURR 0;:SOUR:CURR:RANG:AUTO ON",
            ":SENS:VOLT:PROT 20;:SENS:VOLT:RANG 20",
        ]

    def _set_limit(self, function: Function, limit: float) -> None:
        header = ":SENS:CURR:PROT" if function == "VOLT" else ":SENS:VOLT:PROT"
        # The voltage measure range is a second limit, and must follow.
        measure_range = f";:SENS:VOLT:RANG {limit:.7g}" * (function == self._function == "CURR")
        self._scpi.command(f"{header} {limit:.7g}{measure_range}")

    def _switch(self, function: Function, limit: float) -> None:
        measure_range = f";:SENS:VOLT:RANG {limit:.7g}" * (function == "CURR")
        self._scpi.command(f":SOUR:FUNC {function}{measure_range};:OUTP ON")

    def _measure(self) -> tuple[float, float, float]:
        # With the output off, :READ? is never answered.
        if self._scpi.numbers(":OUTP?", 1) != [1]:
            self._fault = _SWITCHED_OFF
            return math.nan, math.nan, math.nan
        voltage, current, stamp, word = self._scpi.numbers(":READ?", 4)
        status = int(word) if math.isfinite(word) else _OVER_RANGE_BIT
        if bool(status & _FOUR_WIRE_BIT) != self.settings.four_wire:
            self._fault = "its four-wire setting has been changed; leave the front panel alone in a run"
        return (math.nan, math.nan, stamp) if status & _OVER_RANGE_BIT else (voltage, current, stamp)


_SettingsT = TypeVar("_SettingsT", bound=Keithley2450Settings)


class _Touchscreen(Meter[_SettingsT]):
    """These keep their settings for each function, measure one quantity, and read the source back."""

    _off_state_headers = (":OUTP:CURR:SMOD", ":OUTP:VOLT:SMOD")
    #: Readings since the buffer was emptied. Another program may have left it full.
    _buffered = _BUFFERED_READINGS

    def __init__(self, settings: _SettingsT, place: Place) -> None:
        super().__init__(
            settings, place, Scpi(TcpConnection(settings.host, settings.port, settings.timeout), "\n")
        )

    def _check_language(self) -> None:
        if (language := self._scpi.ask("*LANG?")) != "SCPI":
            raise DeviceError(
                f"its command set is {language!r}; choose SCPI in its system settings, and restart it"
            )

    def _set_up(self) -> list[str]:
        settings, self._buffered = self.settings, _BUFFERED_READINGS
        lines = [f":ABOR;:ROUT:TERM {_TERMINALS[settings.terminals]}"]
        for source, unit, ranges in (
            ("VOLT", "AMP", f":SOUR:VOLT:RANG {self._volts:g};:SENS:CURR:RANG:AUTO ON"),
            ("CURR", "VOLT", ":SOUR:CURR:RANG:AUTO ON"),
        ):
            other = _OTHER[source]
            lines += [
                f':SENS:FUNC "{other}";:SOUR:FUNC {source};:SOUR:{source} 0;{ranges}',
                f":SOUR:{source}:READ:BACK ON;:SOUR:{source}:DEL 0;:SENS:COUN 1;:SENS:{other}:UNIT {unit}",
                f":SENS:{other}:RSEN {settings.four_wire:d};:SENS:{other}:NPLC {settings.nplc:g}",
                f":SENS:{other}:AVER OFF;:SENS:{other}:REL:STAT OFF;:CALC:{other}:MATH:STAT OFF",
            ]
        return lines

    def _set_limit(self, function: Function, limit: float) -> None:
        header = ":SOUR:VOLT:ILIM" if function == "VOLT" else ":SOUR:CURR:VLIM"
        measure_range = f":SENS:VOLT:RANG {limit:.7g};" * (function == "CURR")
        self._scpi.command(f"{measure_range}{header} {limit:.7g}")
        # A limit that does not suit a range is changed with a warning, which is not in the error queue.
        (found,) = self._scpi.numbers(f"{header}?", 1)
        if not 0.999 * limit <= found <= 1.01 * limit:
            raise DeviceError(
                f"it set {header} to {found:g}, not {limit:g}; check its overvoltage protection"
            )

    def _switch(self, function: Function, limit: float) -> None:
        # The measure function goes first, as it may change the source function. It may also empty the buffer.
        self._timeline.restart()
        self._scpi.command(f':SENS:FUNC "{_OTHER[function]}";:SOUR:FUNC {function};:OUTP ON')

    def _measure(self) -> tuple[float, float, float]:
        if self._buffered >= _BUFFERED_READINGS:
            self._scpi.command(_EMPTY_BUFFER)
            self._timeline.restart()
            self._buffered = 0
        self._buffered += 1
        source, reading, stamp, output = self._scpi.numbers(':READ? "defbuffer1",SOUR,READ,REL;:OUTP?', 4)
        if output != 1:
            self._fault = _SWITCHED_OFF
        return (source, reading, stamp) if self._function == "VOLT" else (reading, source, stamp)


class Keithley2450(_Touchscreen[Keithley2450Settings]):
    settings_type = Keithley2450Settings
    _models = ("2450",)


class Keithley2460(_Touchscreen[Keithley2460Settings]):
    settings_type = Keithley2460Settings
    _models = ("2460",)

    def __init__(self, settings: Keithley2460Settings, place: Place) -> None:
        self._volts, self._amperes = settings.voltage_range, ENVELOPE[settings.voltage_range]
        super().__init__(settings, place)
