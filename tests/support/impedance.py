"""Spectra and multisine records in closed form. They share no code with the estimators or the simulator."""

from functools import cache

import numpy as np

from caprig_bus.messages import Channel, Frame, Step
from caprig_dsp.nodes.catalogue import make_node

NAMES = ("inductance", "series_resistance", "pore_resistance", "cpe_coefficient", "cpe_exponent")
#: Three 2.7 V 10 F cells, from table 1 of Energies 14, 1139 (2021).
CELLS = {
    "A": dict(zip(NAMES, (230e-9, 0.0228, 0.0485, 6.70, 0.984), strict=True)),
    "B": dict(zip(NAMES, (232e-9, 0.0225, 0.0481, 6.74, 0.984), strict=True)),
    "C": dict(zip(NAMES, (195e-9, 0.0222, 0.0475, 6.63, 0.984), strict=True)),
}
TONES = (0.1, 0.5, 2.3, 10.1, 46.7, 215.3, 997.3)
LSB = 5 / 32768
CHANNELS = (Channel("voltage", "V", LSB, limit=5), Channel("current", "A", LSB, limit=5))
LIMITS = {
    "series_resistance": {"max": "28 mohm"},
    "pore_resistance": {"max": "60 mohm"},
    "cpe_coefficient": {"min": 6.0},
    "cpe_exponent": {"min": 0.97},
    "capacitance": {"min": "6 F", "max": "12 F"},
}


def pore(frequency, cell=CELLS["A"], **changes):
    inductance, series, pores, q, d = ({**cell, **changes}[name] for name in NAMES)
    s = 2j * np.pi * np.asarray(frequency)
    return s * inductance + series + np.sqrt(pores / (q * s**d)) / np.tanh(np.sqrt(pores * q * s**d))


def assert_recovered(result, cell):
    found = {name: result.quantities[name].value for name in NAMES}
    for name, tolerance in zip(NAMES, (0.1, 0.01, 0.01, 0.01, 0.003 / cell["cpe_exponent"]), strict=True):
        assert abs(found[name] / cell[name] - 1) < tolerance, (name, found)


@cache
def _waves(tones, rate):
    time = np.arange(round(10.5 * rate)) / rate
    phases = np.pi * np.arange(len(tones)) ** 2 / len(tones)
    return time, 0.14 * np.exp(1j * (2 * np.pi * np.outer(tones, time) + phases[:, None]))


def multisine(impedance, tones=TONES, rate=2500):
    """Return time, voltage and current over 0.5 s and one period, in steady state. The lowest tone is 33 mV."""
    time, waves = _waves(tones, rate)
    return time, (impedance @ waves).real, waves.real.sum(axis=0)


def digitise(voltage, current, rng, noise=100e-6):
    signals = np.array([voltage, current]) + noise * rng.standard_normal((2, len(voltage)))
    return np.clip(np.round(signals / LSB), -32768, 32767).astype(np.int16)


def frames(data, tones=TONES, rate=2500, *, block=10**9, cell="A", channels=CHANNELS, end="done", **settings):
    segments = [{"start": rate // 2, "samples": 10 * rate, "frequencies": list(tones)}]
    kind, serial = settings.pop("kind", "multisine"), settings.pop("serial", "")
    table = {"segments": segments, "amplitude": 0.9, "capacitance": 10.0, **settings}
    step = Step(cell, 1, kind, serial=serial, settings=table)
    for index, first in enumerate(range(0, data.shape[1], block)):
        last = end if first + block >= data.shape[1] else ""
        piece = data[:, first : first + block]
        yield Frame(
            f"raw.ac.{cell}", first / rate, first, rate, channels, piece, (step,), index, last, seq=index + 1
        )


def measure(record, **table):
    """Return the impedance node's one result for some frames."""
    node = make_node("impedance", {"impedance": table})
    (result,) = [result for frame in record for result in node.feed(frame)]
    return result
