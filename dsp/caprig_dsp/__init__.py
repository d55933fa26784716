"""Streaming signal processing for supercapacitor tests. Each kernel loads, with numba, on first use."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from caprig_dsp.kernels.lockin import LockIn
    from caprig_dsp.kernels.pixels import PixelStats
    from caprig_dsp.kernels.pore_fit import fit_pore_model
    from caprig_dsp.kernels.welch import Welch

__all__ = ["LockIn", "PixelStats", "Welch", "fit_pore_model"]

_MODULES = {"LockIn": "lockin", "PixelStats": "pixels", "Welch": "welch", "fit_pore_model": "pore_fit"}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    found = globals()[name] = getattr(import_module(f"{__name__}.kernels.{_MODULES[name]}"), name)
    return found


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
