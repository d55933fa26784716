"""The noise of a discharging cell: its spectrum, band power, white level and 1/f part."""

from caprig_dsp.methods.noise.analysis import NoiseAnalysis, analyze_noise
from caprig_dsp.methods.noise.options import NoiseOptions

__all__ = ["NoiseAnalysis", "NoiseOptions", "analyze_noise"]
