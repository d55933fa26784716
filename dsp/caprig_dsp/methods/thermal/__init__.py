"""Thermography: how far a working cell warms above its unpowered baseline, and where."""

from caprig_dsp.methods.thermal.analysis import ThermalAnalysis
from caprig_dsp.methods.thermal.options import STAGES, ThermalOptions
from caprig_dsp.methods.thermal.temperatures import analyze_temperatures

__all__ = ["STAGES", "ThermalAnalysis", "ThermalOptions", "analyze_temperatures"]
