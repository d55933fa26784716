"""Results as tables, and raw data and thermal maps as arrays."""
