"""The analysis of an impedance spectrum, the same for a live record and for a file."""

import math
from dataclasses import dataclass, field
from typing import Any

from caprig_bus.errors import CaprigError
from caprig_bus.messages import Quantity, Result
from caprig_dsp.methods.impedance.budget import Errors, independent_budgets, with_gains
from caprig_dsp.methods.impedance.doubts import fit_warnings, not_a_capacitor, reading_warnings, wrong_sign
from caprig_dsp.methods.impedance.fit import Fitted, fit_spectrum, student, weighting
from caprig_dsp.methods.impedance.fixture import Fixture
from caprig_dsp.methods.impedance.inputs import Spectrum, SpectrumOptions
from caprig_dsp.methods.impedance.kramers_kronig import check_consistency
from caprig_dsp.methods.impedance.pore_figures import pore_curves, pore_figures
from caprig_dsp.methods.impedance.readings import KNEE, capacitances, crossings, straddling
from caprig_dsp.methods.uncertainty import SCATTER_ONLY, UNSPECIFIED, Instrument, budget_warnings, quantity

__all__ = ["Spectrum", "SpectrumOptions", "analyze_spectrum", "spectrum_data"]

#: The default step, in amperes per farad: a manufacturer's test current.
_STEP_CURRENT = 0.01
_DEFAULTS = SpectrumOptions()
_NO_TOLERANCE = "The resistor's uncertainty was not given, so u covers scatter alone."
_OFFSETS_ONLY = "Offsets cancel in an impedance and no gain accuracy was given, so u covers scatter alone."


@dataclass
class _Findings:
    quantities: dict[str, Quantity] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def spectrum_data(spectrum: Spectrum) -> dict[str, Any]:
    """Return the points as a result holds them."""
    impedance = spectrum.impedance
    data = {
        "frequency": spectrum.frequency.tolist(),
        "z_real": impedance.real.tolist(),
        "z_imag": impedance.imag.tolist(),
    }
    return data if spectrum.u is None else data | {"u_z": spectrum.u.tolist()}


def analyze_spectrum(
    spectrum: Spectrum,
    options: SpectrumOptions = _DEFAULTS,
    instrument: Instrument = UNSPECIFIED,
    fixture: Fixture | None = None,
) -> Result:
    """Give every figure that the spectrum supports, each with its budget, and a warning for each that it does not."""
    found = _Findings()
    given = len(spectrum.frequency)
    spectrum = spectrum.take(spectrum.usable)
    if not spectrum.frequency.size:
        raise CaprigError(
            "No point has a positive frequency and a finite, non-zero impedance: check the columns."
        )
    if lost := given - len(spectrum.frequency):
        found.warnings.append(
            f"{lost} of {given} points have no usable frequency or impedance and are left out."
        )

    conditions: dict[str, float | str] = {
        "model": "pore+arc" if options.arc else "pore",
        "weights": options.weights,
    }
    if fixture and fixture.standards:
        found.data |= {
            "raw_z_real": spectrum.impedance.real.tolist(),
            "raw_z_imag": spectrum.impedance.imag.tolist(),
        }
        spectrum, conditions["fixture"] = fixture.correct(spectrum), fixture.standards
    found.data |= spectrum_data(spectrum)

    window = spectrum.window(options.min_frequency, options.max_frequency)
    method = f"{conditions['model']} model, {options.weights} weights"
    if window.frequency.size:
        low, high = float(f"{window.frequency.item(0):.3g}"), float(f"{window.frequency.item(-1):.3g}")
        conditions |= {"min_frequency": low, "max_frequency": high}
        method += f", {low:g} to {high:g} Hz"
        reach = window
        if options.max_frequency and straddling(window.phases, 0.0) is None:
            # A window that keeps an arc out of the fit also ends below the zero phase, which needs no model.
            whole = spectrum.window(options.min_frequency)
            reach = whole if straddling(whole.phases, 0.0) else window
        _find(found, window, reach, options, instrument, calibrated=bool(fixture and fixture.resistor))
    else:
        found.warnings.append(
            "No point is left to analyse: widen the frequency window, or check the fixture."
        )
    return Result("eis", method, found.quantities, found.data, tuple(found.warnings), conditions=conditions)


def _residual(value: float, freedom: int) -> Quantity:
    return quantity(value, "", {"scatter": value / math.sqrt(2 * freedom)})


def _errors(
    found: _Findings, spectrum: Spectrum, fitted: Fitted | None, options: SpectrumOptions, gains: Instrument
) -> Errors | None:
    """Note the residuals. Where noise was not measured, take it from the closer of the two fits."""
    scale, scatters = weighting(spectrum, options), []
    if fitted:
        found.quantities["fit_residual"] = _residual(fitted.residual, fitted.freedom)
        scatters.append((fitted.scatter, fitted.freedom))
    if check := check_consistency(spectrum, scale):
        found.quantities["kramers_kronig_residual"] = _residual(check.residual, check.freedom)
        scatters.append((check.scatter, check.freedom))
    elif spectrum.noise is None:
        found.warnings.append(
            "There is no Kramers-Kronig check: it needs about four points to a decade, and six in all."
        )
    noise = spectrum.noise
    if noise is None:
        if not scatters:
            return None
        noise = scale * min(scatter * student(freedom) for scatter, freedom in scatters)
    misfit = fitted.measured_misfit if fitted else None
    if misfit is None:
        misfit = fitted.misfit(noise) if fitted else 0 * noise
    return Errors(spectrum, noise, misfit, with_gains(spectrum, gains))


def _errors_beyond(errors: Errors, reach: Spectrum, gains: Instrument) -> Errors:
    """Give the points above the window their own noise, or else that of its last point relative to |Z|."""
    noise, modulus = reach.noise, reach.modulus
    if noise is None:
        check = check_consistency(reach, modulus)
        last = errors.noise[-1] / errors.spectrum.modulus[-1]
        noise = modulus * (check.scatter * student(check.freedom) if check else last)
    return Errors(reach, noise, 0 * noise, with_gains(reach, gains))


def _find(
    found: _Findings,
    spectrum: Spectrum,
    reach: Spectrum,
    options: SpectrumOptions,
    instrument: Instrument,
    calibrated: bool,
) -> None:
    """Analyse the window `spectrum`. Phase crossings are read from `reach`, which may go on above it."""
    if warning := wrong_sign(spectrum):
        found.warnings.append(warning)
        return
    needed = 5 if options.arc else 3
    fitted = fit_spectrum(spectrum, options) if len(set(spectrum.frequency.tolist())) >= needed else None
    if fitted is None:
        found.warnings.append(f"The model needs {needed} frequencies or more, so it is not fitted.")
    # A resistor standard takes the gains out.
    gains = UNSPECIFIED if calibrated else instrument
    if (errors := _errors(found, spectrum, fitted, options, gains)) is None:
        return
    beyond = None if reach is spectrum else _errors_beyond(errors, reach, gains)
    figures = _figures(found, errors, beyond, fitted, options)
    found.quantities = figures | found.quantities
    if instrument.independent:
        budgets = independent_budgets(reach, options, instrument)
        found.quantities |= {name: budget for name, budget in budgets.items() if name in figures}
        found.warnings.append(
            "u of the differential capacitance and of the zero-phase and dynamic resistance takes every "
            "reading's error as independent, so offsets do not cancel."
        )
    elif figures and not any(source.endswith("_gain") for source in errors.shared):
        offsets = instrument.voltage.given or instrument.current.given
        found.warnings.append(_NO_TOLERANCE if calibrated else _OFFSETS_ONLY if offsets else SCATTER_ONLY)
    # A loose parameter has a warning of its own, and an ideal cell is predicted to lose nothing.
    apart = {*(fitted.values if fitted else ()), "high_frequency_esr", "predicted_self_discharge"}
    others = {name: found.quantities[name] for name in figures if name not in apart}
    found.warnings += [text for text in budget_warnings(others, ()) if text != SCATTER_ONLY]


def _figures(
    found: _Findings, errors: Errors, beyond: Errors | None, fitted: Fitted | None, options: SpectrumOptions
) -> dict[str, Quantity]:
    spectrum = errors.spectrum
    if reason := not_a_capacitor(errors, fitted):
        found.warnings.append(
            f"This does not look like a supercapacitor ({reason}), so the model's figures and the capacitance are "
            "left out. If it is one, measure to a lower frequency or narrow the window."
        )
        fitted = None
    estimates = {} if reason else capacitances(spectrum, fitted)
    if estimates and spectrum.phases[0] > KNEE:
        found.warnings.append(
            "The lowest frequency is above the knee, so the capacitance there may fall short."
        )
    estimates |= crossings(spectrum, fitted, not reason)
    if fitted:
        measured = estimates["capacitance"].value if "capacitance" in estimates else 1.0
        current = abs(options.current or _STEP_CURRENT * (options.capacitance or float(f"{measured:.1g}")))
        estimates = pore_figures(fitted, current, options.step_duration) | estimates
        found.data |= pore_curves(fitted, current, options.step_duration)
    figures, covariance = errors.budgets(estimates)
    if fitted:
        count = len(fitted.values)
        found.data["covariance"] = {
            "names": list(fitted.values),
            "matrix": covariance[:count, :count].tolist(),
        }
    if beyond:
        read, _ = beyond.budgets(crossings(beyond.spectrum, None, not reason))
        figures |= {name: figure for name, figure in read.items() if name not in figures}
    if fitted:
        found.warnings += fit_warnings(fitted, figures, options)
    found.warnings += reading_warnings(figures | found.quantities, not reason)
    return figures
