"""The exact exchange with each model."""

import pytest

from caprig_daemon.devices import DeviceError, check_conformance
from support.far_end import only


def checked(*lines):
    """Follow each command with a look at the error queue."""
    return [text for line in lines for text in ((line,) if line.endswith("?") else (line, ":SYST:ERR?"))]


@only("2400", "2450", "2460")
def test_conformance(bench):
    check_conformance(bench.make, lambda: bench.smu.driving)
    assert bench.smu.isolated
    assert (set(bench.smu.rejected), bench.smu.harm) == ({"!"}, [])


@only("2400")
def test_2400_exchange(bench):
    device = bench.started(terminals="rear", nplc=0.5)
    open_relay = [":OUTP:SMOD HIMP", ":OUTP OFF", "*CLS;:OUTP?;:OUTP:SMOD?"]
    assert bench.lines() == [
        "\x03!",
        "*IDN?",
        *open_relay,
        *checked(
            ":SOUR:CLE:AUTO OFF;:SOUR:DEL 0;:ARM:COUN 1;:ARM:SOUR IMM;:TRIG:COUN 1;:TRIG:SOUR IMM;:TRIG:DEL 0",
            ":SENS:FUNC:CONC ON;:SENS:FUNC:OFF 'RES';:SENS:FUNC 'VOLT','CURR';:FORM:ELEM VOLT,CURR,TIME,STAT",
            ":SENS:VOLT:NPLC 0.5;:SENS:AVER OFF;:SYST:AZER ON;:SYST:TIME:RES:AUTO OFF",
            ":ROUT:TERM REAR;:SYST:RSEN 1",
            ":SOUR:FUNC VOLT;:SOUR:VOLT:MODE FIX;:SOUR:VOLT 0;:SOUR:VOLT:RANG 20;:SENS:CURR:RANG:AUTO ON",
            ":SOUR:FUNC CURR;:SOUR:CURR:MODE FIX;:SOUR:CURR 0;:SOUR:CURR:RANG:AUTO ON",
            ":SENS:VOLT:PROT 20;:SENS:VOLT:RANG 20",
            ":SENS:VOLT:PROT 20",
            ":SOUR:CURR 0",
            ":SOUR:FUNC CURR;:SENS:VOLT:RANG 20;:OUTP ON",
        ),
        ":OUTP?",
        ":READ?",
    ]
    device.set_current("", 0.5, 2.8)
    device.set_current("", -0.5, 2.8)
    device.set_voltage("", 1.5, 0.2)
    device.off("")
    device.safe()
    assert (
        bench.lines()
        == checked(
            ":SENS:VOLT:PROT 2.8;:SENS:VOLT:RANG 2.8",
            ":SOUR:CURR 0.5",
            ":SOUR:CURR -0.5",
            ":SENS:CURR:PROT 0.2",
            ":SOUR:VOLT 1.5",
            ":SOUR:FUNC VOLT;:OUTP ON",
            ":SENS:VOLT:PROT 2.8",
            ":SOUR:CURR 0",
            ":SOUR:FUNC CURR;:SENS:VOLT:RANG 2.8;:OUTP ON",
        )
        + open_relay
    )
    device.close()
    bench.make().force_safe()
    assert bench.lines() == ["\x03!", *open_relay]


@only("2460")
def test_2460_exchange(bench):
    device = bench.started(four_wire=False)
    assert bench.lines() == [
        "!",
        "*IDN?",
        "*LANG?",
        ":OUTP:CURR:SMOD HIMP;:OUTP:VOLT:SMOD HIMP",
        ":OUTP OFF",
        "*CLS;:OUTP?;:OUTP:CURR:SMOD?;:OUTP:VOLT:SMOD?",
        *checked(
            ":ABOR;:ROUT:TERM FRON",
            ':SENS:FUNC "CURR";:SOUR:FUNC VOLT;:SOUR:VOLT 0;:SOUR:VOLT:RANG 10;:SENS:CURR:RANG:AUTO ON',
            ":SOUR:VOLT:READ:BACK ON;:SOUR:VOLT:DEL 0;:SENS:COUN 1;:SENS:CURR:UNIT AMP",
            ":SENS:CURR:RSEN 0;:SENS:CURR:NPLC 1",
            ":SENS:CURR:AVER OFF;:SENS:CURR:REL:STAT OFF;:CALC:CURR:MATH:STAT OFF",
            ':SENS:FUNC "VOLT";:SOUR:FUNC CURR;:SOUR:CURR 0;:SOUR:CURR:RANG:AUTO ON',
            ":SOUR:CURR:READ:BACK ON;:SOUR:CURR:DEL 0;:SENS:COUN 1;:SENS:VOLT:UNIT VOLT",
            ":SENS:VOLT:RSEN 0;:SENS:VOLT:NPLC 1",
            ":SENS:VOLT:AVER OFF;:SENS:VOLT:REL:STAT OFF;:CALC:VOLT:MATH:STAT OFF",
            ":SENS:VOLT:RANG 10;:SOUR:CURR:VLIM 10",
            ":SOUR:CURR:VLIM?",
            ":SOUR:CURR 0",
            ':SENS:FUNC "VOLT";:SOUR:FUNC CURR;:OUTP ON',
            ':TRAC:CLE "defbuffer1"',
        ),
        ':READ? "defbuffer1",SOUR,READ,REL;:OUTP?',
    ]
    device.set_current("", 7, 2.8)
    device.set_voltage("", 1.5, 6)
    assert bench.lines() == checked(
        ":SENS:VOLT:RANG 2.8;:SOUR:CURR:VLIM 2.8",
        ":SOUR:CURR:VLIM?",
        ":SOUR:CURR 7",
        ":SOUR:VOLT:ILIM 6",
        ":SOUR:VOLT:ILIM?",
        ":SOUR:VOLT 1.5",
        ':SENS:FUNC "CURR";:SOUR:FUNC VOLT;:OUTP ON',
    )


@only("2450")
def test_a_limit_that_was_changed_without_an_error_drives_nothing(bench):
    device = bench.started()
    bench.smu.protection = 2.0
    with pytest.raises(DeviceError, match=r"VLIM to 2, not 2\.8"):
        device.set_current("", 0.5, 2.8)
    assert not bench.smu.driving


@only("2450")
@pytest.mark.parametrize(
    ("key", "value", "message"),
    [("model", "2460", "a Keithley 2460, not a 2450"), ("language", "TSP", "choose SCPI")],
)
def test_the_wrong_instrument_is_refused(bench, key, value, message):
    setattr(bench.smu, key, value)
    with pytest.raises(DeviceError, match=message):
        bench.make().open()
