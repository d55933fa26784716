"""Takes a fixture out of a spectrum, by open, short and known-resistor standards measured in the cell's place.

With g(Z) = (Z - Zshort) / (1 - Z / Zopen), the cell is R g(Zmeasured) / g(Zresistor). That is exact for any
linear two-port. Without the resistor it is g(Zmeasured): a series impedance and a shunt admittance.
"""

from dataclasses import dataclass, replace

import numpy as np

from caprig_bus.errors import CaprigError
from caprig_dsp.methods.impedance.inputs import Complex, Spectrum


def _at(cell: Spectrum, name: str, standard: Spectrum | None) -> tuple[Complex, Complex]:
    """Return a standard at the cell's frequencies, and its errors as [point, mode]. An open gives admittance."""
    wanted = cell.frequency
    if standard is None:
        return np.zeros(len(wanted), complex), np.zeros((len(wanted), 0), complex)
    standard = standard.window()
    known, values, u = standard.frequency, standard.impedance, standard.u
    if not known.size or wanted.max() > 1.05 * known[-1]:
        raise CaprigError(
            f"The fixture's {name} standard does not reach {wanted.max():.4g} Hz: measure it at the cell's frequencies."
        )
    if name == "open":
        values, u = 1 / values, None if u is None else u / np.abs(values) ** 2
    # Leads are a resistance and an inductance, and an open is a conductance and a capacitance. So the real part
    # and the imaginary part over f change slowly, and hold below the lowest frequency.
    found: Complex = np.interp(wanted, known, values.real).astype(complex)
    found.imag = wanted * np.interp(wanted, known, values.imag / known)
    if u is None:
        return found, np.zeros((len(wanted), 0), complex)
    weights = np.array([np.interp(wanted, known, row) for row in np.diag(u)]).T
    return found, np.hstack([weights, 1j * weights * wanted[:, None] / known])


@dataclass(frozen=True)
class Fixture:
    """The standards that were measured, each uncorrected. Any may be left out."""

    short: Spectrum | None = None
    open: Spectrum | None = None
    resistor: Spectrum | None = None
    #: The resistor's true value, and its standard uncertainty.
    resistance: float | None = None
    u_resistance: float | None = None

    def __post_init__(self) -> None:
        if (self.resistor is None) != (self.resistance is None) or not (
            self.resistance is None or self.resistance > 0
        ):
            raise CaprigError(
                "A resistor standard needs both its measured spectrum and its true resistance, above 0."
            )

    @property
    def standards(self) -> str:
        return "+".join(name for name in ("open", "short", "resistor") if getattr(self, name))

    def correct(self, cell: Spectrum) -> Spectrum:
        """Return the cell's own spectrum, with the standards' errors shared under "fixture"."""
        short, short_errors = _at(cell, "short", self.short)
        shunt, shunt_errors = _at(cell, "open", self.open)

        def between(measured: Complex) -> Complex:
            """Return g, and its derivatives by the measurement, the short and the open's admittance."""
            divisor = 1 - measured * shunt
            if np.any(np.abs(divisor) < 1e-6):
                raise CaprigError(
                    "This spectrum is the open standard's own: give the cell's, or leave the open out."
                )
            g = (measured - short) / divisor
            return np.array([g, (1 + g * shunt) / divisor, -1 / divisor, g * measured / divisor])

        impedance, *slopes = between(cell.impedance)
        errors, tolerance = [], {}
        if self.resistance:
            measured, resistor_errors = _at(cell, "resistor", self.resistor)
            reference, *of_reference = between(measured)
            if np.any(np.abs(reference / self.resistance - 1) > 0.9):
                raise CaprigError(
                    f"The resistor standard reads far from {self.resistance:g} ohm: check its value and its spectrum."
                )
            factor = self.resistance / reference
            impedance, slopes = impedance * factor, [slope * factor for slope in slopes]
            per_resistor, per_short, per_shunt = -impedance / reference * np.array(of_reference)
            slopes[1:] = slopes[1] + per_short, slopes[2] + per_shunt
            errors = [per_resistor[:, None] * resistor_errors]
            if self.u_resistance is not None:
                tolerance = {"resistor_gain": impedance[:, None] * self.u_resistance / self.resistance}
        errors += [slopes[1][:, None] * short_errors, slopes[2][:, None] * shunt_errors]
        shared = {source: slopes[0][:, None] * modes for source, modes in cell.shared.items()}
        noise = None if cell.noise is None else cell.noise * np.abs(slopes[0])
        return replace(
            cell, impedance=impedance, noise=noise, shared=shared | tolerance | {"fixture": np.hstack(errors)}
        )
