"""What follows from the fitted pore model: ESR, power loss, step response and self-discharge.

The formulas are equations 4 and 7 to 9 of Energies 14, 1139 (2021).
"""

import math
from typing import Any

import numpy as np
from scipy.special import digamma

from caprig_dsp.methods.impedance.fit import Fitted
from caprig_dsp.methods.impedance.inputs import Estimate

_UNITS = ("H", "ohm", "ohm", "F s^(d-1)", "", "ohm", "F s^(d-1)", "")
#: The low-frequency ESR is Rs + Re / 3, plus the arc's resistance.
_IN_ESR = np.array([0, 1, 1 / 3, 0, 0, 1, 0, 0])
_STEP_TIMES = np.linspace(0, 1, 11) ** 2
_CURVE = np.linspace(0, 1, 48)


def _low_frequency_esr(fitted: Fitted) -> float:
    values = list(fitted.model.values.values())
    return float(_IN_ESR[: len(values)] @ values)


def is_settled(fitted: Fitted) -> bool:
    """Tell whether all good fits agree on the cell's slow behaviour, from which the other figures follow."""
    # An arc may take over part of the pores' resistance, and leave their sum as it is.
    slow = {"cpe_coefficient", "cpe_exponent"} | (set() if len(fitted.gradients) > 5 else {"pore_resistance"})
    return slow.isdisjoint(fitted.rivals)


def pore_figures(fitted: Fitted, current: float, duration: float) -> dict[str, Estimate]:
    """Return the parameters and the figures made from them, for a step of `current` that lasts `duration`."""
    values, gradients = fitted.model.values, fitted.gradients
    # No resistance is negative, so none has a share of the ESR above the whole of it.
    whole = max(_low_frequency_esr(fitted), fitted.spectrum.impedance[0].real) / math.sqrt(3)
    ceilings = {"series_resistance": whole, "pore_resistance": 3 * whole, "arc_resistance": whole}
    found = {
        name: Estimate(
            value,
            unit,
            gradient,
            True,
            {"rival_fit": fitted.rivals.get(name, 0)},
            ceilings.get(name, math.inf),
        )
        for (name, value), unit, gradient in zip(values.items(), _UNITS, gradients, strict=False)
    }
    q, d, of_q, of_d = values["cpe_coefficient"], values["cpe_exponent"], gradients[3], gradients[4]
    esr, of_esr = _low_frequency_esr(fitted), _IN_ESR[: len(values)] @ gradients

    # The element's own resistance, Re 1 / (Q (jw)^d), at the lowest frequency measured.
    s = 2j * math.pi * fitted.spectrum.frequency[0]
    element = 1 / (q * s**d)
    of_element = -element.real / q * of_q - (element * np.log(s)).real * of_d
    stored = duration**d / (math.gamma(1 + d) * q)
    of_stored = stored * ((math.log(duration) - digamma(1 + d)) * of_d - of_q / q)
    found["high_frequency_esr"] = found["series_resistance"]
    if not is_settled(fitted):
        return found
    return found | {
        "low_frequency_esr": Estimate(esr, "ohm", of_esr, True),
        "power_loss": Estimate(
            current**2 * (esr + element.real), "W", current**2 * (of_esr + of_element), True
        ),
        "step_voltage": Estimate(current * (esr + stored), "V", current * (of_esr + of_stored), True),
        # After a rest as long as the step, (2t)^d - t^d is left of t^d.
        "predicted_self_discharge": Estimate(2 - 2**d, "", -math.log(2) * 2**d * of_d, True),
    }


def pore_curves(fitted: Fitted, current: float, duration: float) -> dict[str, Any]:
    """Return the model's spectrum, and its voltage during the step and an equal rest."""
    values, (low, high) = fitted.model.values, fitted.spectrum.frequency[[0, -1]]
    q, d = values["cpe_coefficient"], values["cpe_exponent"]
    frequency = low * (high / low) ** _CURVE
    curve = fitted.model.impedance(frequency)
    time, per_time = duration * _STEP_TIMES, current / (math.gamma(1 + d) * q)
    charging = current * _low_frequency_esr(fitted) + per_time * time**d
    resting = per_time * ((duration + time) ** d - time**d)
    found = {
        "fit_frequency": frequency.tolist(),
        "fit_real": curve.real.tolist(),
        "fit_imag": curve.imag.tolist(),
    }
    if not is_settled(fitted):
        return found
    return found | {
        "step_current": current,
        "step_time": time.tolist() + (duration + time).tolist(),
        "step_response": charging.tolist() + resting.tolist(),
    }
