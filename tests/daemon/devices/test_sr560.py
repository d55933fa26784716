import pytest

from caprig_bus.settings import SettingsError
from caprig_daemon.devices import Amplification
from caprig_daemon.devices.sr560 import Sr560
from support.far_end import driver, only


@only("sr560")
def test_sr560_is_sent_everything_again_after_a_power_cycle(bench):
    device = bench.opened(gain=1000, coupling="ac", input="A-B", low_pass="300 Hz")
    bench.expect(b"\r\nLALL\r\nCPLG 0\r\n")
    bench.instrument.power_cycle()
    device.amplify("", True)
    bench.expect(
        b"\r\nLALL\r\nSRCE 1\r\nDYNR 0\r\nFLTM 1\r\nLFRQ 8\r\nINVT 0\r\nUCAL 0\r\nBLINK 0\r\nGAIN 9\r\nCPLG 2\r\n"
    )
    assert (bench.instrument.gain, bench.instrument.coupling) == (1000, "ac")


def test_sr560_tells_the_noise_method_its_limits():
    def stage(**table):
        return driver(Sr560, port="x", **table).amplification("")

    assert stage(gain=2) == Amplification(2, 1.0, 10)
    high = stage(gain=1000, coupling="ac", low_pass="1 kHz", noise_floor="1.6e-17 V^2/Hz")
    assert (high.gain, high.input_limit, high.damage_limit) == (1000, 0.005, 10)
    assert (high.noise_floor, high.low_pass, high.high_pass) == (1.6e-17, 1000, 0.03)
    with pytest.raises(SettingsError, match=r"gain: expected one of 1, 2, 5, .* 50000, got 300"):
        stage(gain=300)
