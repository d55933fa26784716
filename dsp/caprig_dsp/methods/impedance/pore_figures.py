"""What follows from the fitted pore model: ESR, power loss, step response and self-discharge.

The formulas are equations 4 and 7 to 9 of Energies 14, 1139 (2021).
"""

import cmath
import math
from typing import Any

import numpy as np
from scipy.special import digamma

from caprig_dsp.methods.impedance.fit import Fitted
from caprig_dsp.methods.impedance.inputs import Estimate

_UNITS = ("H", "ohm", "ohm", "F s^(d-1)", "", "ohm", "F s^(d-1)", "")
#: The low-frequency ESR, Q and d, in terms of the parameters.
_ESR_Q_D = np.array([[0, 1, 1 / 3, 0, 0, 1, 0, 0], [0, 0, 0, 1, 0, 0, 0, 0], [0, 0, 0, 0, 1, 0, 0, 0]])
_STEP_TIMES = [(k / 10) ** 2 for k in range(11)]
_CURVE_POINTS = 48


def _low_frequency_esr(fitted: Fitted) -> float:
    values = fitted.values
    return values["series_resistance"] + values["pore_resistance"] / 3 + values.get("arc_resistance", 0.0)


def is_settled(fitted: Fitted) -> bool:
    """Tell whether all good fits agree on the cell's slow behaviour, from which the other figures follow."""
    # An arc may take over part of the pores' resistance, and leave their sum as it is.
    slow = ("cpe_coefficient", "cpe_exponent") + (
        () if "arc_resistance" in fitted.values else ("pore_resistance",)
    )
    return fitted.rivals.keys().isdisjoint(slow)


def pore_figures(fitted: Fitted, current: float, duration: float) -> dict[str, Estimate]:
    """Return the parameters and the figures made from them, for a step of `current` that lasts `duration`."""
    values, rivals, esr = fitted.values, fitted.rivals, _low_frequency_esr(fitted)
    # No resistance is negative, so none has a share of the ESR above the whole of it.
    whole = max(esr, fitted.spectrum.impedance.item(0).real) / math.sqrt(3)
    ceilings = {"series_resistance": whole, "pore_resistance": 3 * whole, "arc_resistance": whole}
    found = {}
    for (name, value), unit, gradient in zip(values.items(), _UNITS, fitted.gradients, strict=False):
        terms = {"rival_fit": rivals[name]} if name in rivals else {}
        found[name] = Estimate(value, unit, gradient, True, terms, ceilings.get(name, 0.0))
    found["high_frequency_esr"] = found["series_resistance"]
    if not is_settled(fitted):
        return found

    # The element's own resistance, Re 1 / (Q (jw)^d), at the lowest frequency measured.
    q, d, s = (
        values["cpe_coefficient"],
        values["cpe_exponent"],
        2j * math.pi * fitted.spectrum.frequency.item(0),
    )
    element, heat = 1 / (q * s**d), current**2
    stored = current * duration**d / (math.gamma(1 + d) * q)
    # Each figure's value and unit, then its slopes by the ESR, by Q and by d.
    figures = {
        "low_frequency_esr": (esr, "ohm", 1.0, 0.0, 0.0),
        "power_loss": (
            heat * (esr + element.real),
            "W",
            heat,
            -heat * element.real / q,
            -heat * (element * cmath.log(s)).real,
        ),
        "step_voltage": (
            current * esr + stored,
            "V",
            current,
            -stored / q,
            stored * (math.log(duration) - float(digamma(1 + d))),
        ),
        # After a rest as long as the step, (2t)^d - t^d is left of t^d.
        "predicted_self_discharge": (2 - 2**d, "", 0.0, 0.0, -math.log(2) * 2**d),
    }
    slopes = np.array([figure[2:] for figure in figures.values()]).dot(_ESR_Q_D[:, : len(values)])
    for (name, figure), gradient in zip(figures.items(), slopes.dot(fitted.gradients), strict=True):
        found[name] = Estimate(figure[0], figure[1], gradient, True)
    return found


def pore_curves(fitted: Fitted, current: float, duration: float) -> dict[str, Any]:
    """Return the model's spectrum, and its voltage during the step and an equal rest."""
    measured = fitted.spectrum.frequency
    frequency, rows = fitted.model.along(measured.item(0), measured.item(-1), _CURVE_POINTS)
    curve = rows[-1]
    found = {
        "fit_frequency": frequency.tolist(),
        "fit_real": curve.real.tolist(),
        "fit_imag": curve.imag.tolist(),
    }
    if not is_settled(fitted):
        return found
    q, d = fitted.values["cpe_coefficient"], fitted.values["cpe_exponent"]
    drop, per_time = current * _low_frequency_esr(fitted), current / (math.gamma(1 + d) * q)
    times = [duration * share for share in _STEP_TIMES]
    charging = [drop + per_time * time**d for time in times]
    resting = [per_time * ((duration + time) ** d - time**d) for time in times]
    return found | {
        "step_current": current,
        "step_time": times + [duration + time for time in times],
        "step_response": charging + resting,
    }
