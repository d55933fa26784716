"""Instrument drivers, and the interface that a driver from another package implements."""
