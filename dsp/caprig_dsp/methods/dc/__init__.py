"""Direct-current methods: discharge, voltammetry, leakage and self-discharge, and the traces that they share."""
