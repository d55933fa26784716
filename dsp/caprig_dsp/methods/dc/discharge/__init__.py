"""Constant-current discharge: capacitance, ESR, charge, energy and efficiency."""
