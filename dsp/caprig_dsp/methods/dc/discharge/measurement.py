"""Measures one discharge, live or from a file."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from caprig_bus.messages import Quantity, Result
from caprig_dsp.methods.dc.discharge.capacitance import (
    Capacitance,
    per_gram,
    whole_capacitance,
    window_capacitance,
)
from caprig_dsp.methods.dc.discharge.curve import Curve, curve_of
from caprig_dsp.methods.dc.discharge.efficiency import totals
from caprig_dsp.methods.dc.discharge.esr import Intercept, cubic_intercept, esr_of
from caprig_dsp.methods.dc.discharge.lead_in import LeadIn
from caprig_dsp.methods.dc.discharge.options import DEFAULTS, DischargeOptions
from caprig_dsp.methods.dc.trace import Trace, Unavailable, coarse, listed
from caprig_dsp.methods.uncertainty import UNSPECIFIED, Instrument


@dataclass(frozen=True)
class Setup:
    """What is known of a discharge besides its samples."""

    rated_voltage: float | None = None
    #: In kg.
    mass: float | None = None
    options: DischargeOptions = DEFAULTS
    instrument: Instrument = UNSPECIFIED
    #: The current was stated, not measured.
    stated: bool = False
    #: Add the curve and its fit to the result.
    draw: bool = False


def measure_discharge(
    trace: Trace, lead_in: LeadIn, setup: Setup, *, cut_short: bool = False, overrun: float = 0.0
) -> Result | None:
    """Measure the discharge that starts with `trace`. Return None for a pulse of a few samples.

    `cut_short` says that the data ends before the discharge may have. `overrun` is the time for which a slow
    source may have gone on after the last sample.
    """
    curve = curve_of(trace, lead_in.tail(), setup.rated_voltage, setup.stated)
    if curve is None:
        return None
    options, instrument = setup.options, setup.instrument
    quantities: dict[str, Quantity] = {}
    conditions, methods, warnings = _conditions(curve, options), [], []
    cubic = cubic_intercept(curve)
    capacitance = intercept = None
    try:
        if options.capacitance_method == "whole":
            capacitance = whole_capacitance(curve, cubic, instrument)
        else:
            capacitance = window_capacitance(curve, options.window, instrument, cut_short=cut_short)
    except Unavailable as reason:
        warnings.append(str(reason))
    else:
        quantities["capacitance"] = capacitance.quantity
        upper, lower, of = capacitance.window
        conditions.update(
            upper_voltage=coarse(upper),
            lower_voltage=coarse(lower) if of == "rated voltage" else round(lower, 2),
            window_of=of,
        )
        basis = "{:g} to {:g} of the ".format(*options.window) if of != "whole discharge" else "the "
        methods.append(f"C over {basis}{of}")
    try:
        quantities["esr"], intercept = esr_of(curve, cubic, options, instrument)
    except Unavailable as reason:
        warnings.append(str(reason))
    else:
        divisor = "current step" if options.esr_convention == "step" else "discharge current"
        methods.append(f"ESR from {intercept.method}, over the {divisor}")
        warnings += _esr_doubts(quantities["esr"])
    quantities |= totals(curve, lead_in.intake(), cubic, overrun, instrument)
    if capacitance is not None and setup.mass:
        quantities["specific_capacitance"] = per_gram(capacitance.quantity, setup.mass)
    data: dict[str, Any] = {"duration": float(curve.trace.time[-1]), "current": curve.current}
    if setup.draw:
        data |= _drawing(curve, capacitance, intercept)
    warnings += instrument.warnings(quantities)
    method = "; ".join(methods) or "constant-current discharge"
    return Result("gcd", method, quantities, data, tuple(warnings), conditions=conditions)


def _conditions(curve: Curve, options: DischargeOptions) -> dict[str, float | str]:
    share = curve.before.current / curve.current if curve.before else 0.0
    esr_method = {
        "cubic": "cubic",
        "line": "line {:g} to {:g}".format(*options.esr_window),
        "delay": f"delay {options.esr_delay:g} s",
    }[options.esr_method]
    whole = options.capacitance_method == "whole"
    return {
        "current": coarse(curve.current),
        "start_voltage": coarse(curve.start_voltage),
        "preceded_by": "charge" if share > 0.5 else "discharge" if share < -0.25 else "rest",
        "capacitance_method": "whole" if whole else "window {:g} to {:g}".format(*options.window),
        "esr_method": esr_method + ("" if options.esr_convention == "step" else ", discharge-current"),
    }


def _esr_doubts(esr: Quantity) -> list[str]:
    share = esr.budget.get("extrapolation", 0.0) / esr.value
    if share < 0.2:
        return []
    return [
        f"The ESR depends on how the curve is extrapolated, by {share:.0%}; compare it only with its like."
    ]


def _drawing(curve: Curve, capacitance: Capacitance | None, intercept: Intercept | None) -> dict[str, Any]:
    trace = curve.trace
    points = trace.sketch(399)
    time, voltage = trace.time[points], trace.voltage[points]
    if curve.before:
        time, voltage = np.append(0.0, time), np.append(curve.before.voltage, voltage)
    data: dict[str, Any] = {"start_time": curve.start_time, "time": listed(time), "voltage": listed(voltage)}
    if capacitance is not None:
        data["window_time"] = list(capacitance.times)
    if intercept is not None and intercept.until:
        fit_time = np.linspace(0.0, intercept.until, 25)
        data |= {"fit_time": listed(fit_time), "fit_voltage": listed(intercept.fit.at(fit_time))}
    return data
