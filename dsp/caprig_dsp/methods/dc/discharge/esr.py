"""Equivalent series resistance: the voltage step at the start of a discharge over the current step."""

from typing import NamedTuple

import numpy as np

from caprig_bus.messages import Quantity
from caprig_dsp.methods.dc.discharge.curve import Curve
from caprig_dsp.methods.dc.discharge.options import DischargeOptions
from caprig_dsp.methods.dc.smoothing import Fit, excess, fit_near, fit_polynomial
from caprig_dsp.methods.dc.splitting import FEWEST_SAMPLES
from caprig_dsp.methods.dc.trace import Unavailable
from caprig_dsp.methods.uncertainty import Instrument, Sensitivity, prefixed

_CUBIC_END = 0.7


class Intercept(NamedTuple):
    """The voltage that a method takes as the one just after the step."""

    fit: Fit
    #: Volts by which another reasonable extrapolation disagrees, beyond noise.
    doubt: float
    #: The time up to which the fit is worth drawing.
    until: float
    method: str


def _fit(curve: Curve, first: int, last: int, degree: int) -> Fit:
    trace, part = curve.trace, slice(first, last)
    return fit_polynomial(
        trace.time[part], trace.voltage[part], trace.count[part], degree, curve.voltage_noise
    )


def cubic_intercept(curve: Curve) -> Intercept:
    """Extrapolate a cubic, fitted from the start of the discharge to 0.7 of the rated voltage."""
    trace, before = curve.trace, curve.before
    rated = curve.rated_voltage or curve.start_voltage
    reference = rated if abs(curve.start_voltage / (rated or 1.0) - 1) < 0.05 else curve.start_voltage
    end = min(_CUBIC_END * reference, curve.top - 0.2 * (curve.top - curve.bottom))
    last = max(FEWEST_SAMPLES, curve.first_below(end))
    fit = _fit(curve, 0, last, 3)

    # The pores fill for some time after the step. A fit without the first tenth shows how much that matters.
    skipped = min(max(1, int(trace.time.searchsorted(trace.time[last - 1] / 10))), last - 5)
    later = _fit(curve, skipped, last, 3)
    chance = curve.voltage_noise * abs(later.leverage - fit.leverage) ** 0.5
    if (
        before
        and fit.leverage < 0.04
        and curve.top - fit.value > 0.15 * (before.voltage - fit.value) > 2 * chance
    ):
        # The logger resolves the edge, so the curve is continuous and starts at the last sample before it.
        # The published reference values are defined this way. That sample moves the step by under 4 %.
        time, voltage = np.append(0.0, trace.time[:last]), np.append(before.voltage, trace.voltage[:last])
        fit = fit_polynomial(time, voltage, np.append(1.0, trace.count[:last]), 3, curve.voltage_noise)
    method = f"a cubic down to {_CUBIC_END} of the {'rated' if reference == curve.rated_voltage else 'start'} voltage"
    if not curve.bottom < end == _CUBIC_END * reference:
        method = "a cubic over the " + (
            "whole discharge" if end <= curve.bottom else "first fifth of the fall"
        )
    return Intercept(fit, excess(later.value - fit.value, chance), float(trace.time[last - 1]), method)


def _line_intercept(curve: Curve, fractions: tuple[float, float], cubic: Intercept) -> Intercept:
    window = curve.window(fractions)
    first, last = curve.first_below(window.upper), curve.first_below(window.lower)
    if last - first < 3:
        raise Unavailable("No ESR: its window holds fewer than three samples. Widen it, or sample faster.")
    fit = _fit(curve, first, last, 1)
    doubt = excess(fit.value - cubic.fit.value, (fit.u**2 + cubic.fit.u**2) ** 0.5)
    method = f"a line over {fractions[0]:g} to {fractions[1]:g} of the {window.of}"
    return Intercept(fit, doubt, float(curve.trace.time[last]), method)


def _delayed(curve: Curve, delay: float) -> Intercept:
    trace = curve.trace
    if not trace.time[0] <= delay * 1.001 or delay > trace.time[-1]:
        raise Unavailable(
            f"No ESR: the delay of {prefixed(delay, 's')} lies outside the samples, which run from "
            f"{prefixed(trace.time[0], 's')} to {prefixed(trace.time[-1], 's')}. Choose another."
        )
    fit = fit_near(trace.time, trace.voltage, trace.count, delay, delay / 4, curve.voltage_noise)
    return Intercept(fit, 0.0, 0.0, f"the drop after {prefixed(delay, 's')}")


def esr_of(
    curve: Curve, cubic: Intercept, options: DischargeOptions, instrument: Instrument
) -> tuple[Quantity, Intercept]:
    """Return the ESR by the chosen method, with the extrapolation behind it."""
    before, trace = curve.before, curve.trace
    if before is None:
        raise Unavailable("No ESR: the record has no sample from before the current stepped.")
    intercept = cubic
    if options.esr_method == "line":
        intercept = _line_intercept(curve, options.esr_window, cubic)
    elif options.esr_method == "delay":
        intercept = _delayed(curve, options.esr_delay)
    true_step = options.esr_convention == "step"
    step = curve.current + before.current if true_step else curve.current
    esr = (before.voltage - intercept.fit.value) / step
    if esr <= 1e-9 * abs(before.voltage) / step:
        raise Unavailable(
            f"No ESR: {intercept.method} gives no positive voltage step. "
            "Use a higher current, faster sampling or another ESR method."
        )
    averaged = (1 / before.samples if true_step else 0) + 1 / float(trace.count.sum())
    # Both slopes lead away from the step, whose time is only known to lie within one sampling interval.
    late = (before.slope - cubic.fit.slope) * float(trace.time[0]) / 3**0.5
    found = instrument.quantity(
        esr,
        "ohm",
        Sensitivity(
            noise=(before.u_voltage**2 + intercept.fit.u**2) ** 0.5 / step,
            gain=esr,
            readings=(1 + intercept.fit.leverage) ** 0.5 / step,
            peak=abs(before.voltage),
        ),
        Sensitivity(
            noise=esr / step * curve.current_noise * averaged**0.5,
            # An offset cancels between two measured currents, but not in a stated one.
            offset=esr / curve.current if curve.stated or not true_step else 0.0,
            gain=esr,
            readings=esr / step * averaged**0.5,
            peak=max(curve.current, before.current),
        ),
        step_timing=late / step,
        extrapolation=intercept.doubt / step,
    )
    return found, intercept
