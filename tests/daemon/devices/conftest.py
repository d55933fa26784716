import pytest

from caprig_daemon.devices.relay_boards import Lcus, Numato
from caprig_daemon.devices.sr560 import Sr560
from support.far_end import SerialEnd, driver
from support.serial_instruments import LcusEmulator, NumatoEmulator, Sr560Emulator
from support.waiting import wait_for


class Bench:
    def __init__(self, end, kind, ports, table):
        self.end, self.instrument, self._made = end, end.instrument, []
        self._recipe = kind, ports, {"port": end.port, "timeout": 60} | table

    def make(self, **changes):
        kind, ports, table = self._recipe
        self._made.append(driver(kind, ports, **table | changes))
        return self._made[-1]

    def opened(self, **changes):
        device = self.make(**changes)
        device.open()
        return device

    def on(self):
        instrument = self.instrument
        return instrument.coupling != "ground" if isinstance(instrument, Sr560Emulator) else instrument.closed

    def switch(self, device, on):
        device.amplify("", on) if isinstance(device, Sr560) else device.set_relay("1", on)

    def expect(self, exchange):
        wait_for(lambda: len(self.end.heard) >= len(exchange))
        assert self.end.take() == exchange


RELAYS = [("relay", "1"), ("relay", "2")], {"channels": 3, "settle": 0}
KINDS = {
    "lcus": (LcusEmulator, Lcus, *RELAYS),
    "numato": (NumatoEmulator, Numato, *RELAYS),
    "sr560": (Sr560Emulator, Sr560, [("preamplifier", "")], {"gain": 100, "gap": 0}),
}


@pytest.fixture(params=KINDS)
def bench(request, tmp_path):
    emulator, *recipe = KINDS[request.param]
    with SerialEnd(emulator(), tmp_path / "tty") as end:
        bench = Bench(end, *recipe)
        yield bench
        for device in bench._made:
            device.close()
