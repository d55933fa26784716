"""Thermal cameras' files, and their analysis."""

from caprig.formats.thermal.options import FileOptions
from caprig.formats.thermal.sequence import analyze_sequence, sequences

__all__ = ["FileOptions", "analyze_sequence", "sequences"]
