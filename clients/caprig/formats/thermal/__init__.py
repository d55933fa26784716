"""Thermal cameras' frames and thermometers' logs."""
