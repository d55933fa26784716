"""Measurement methods: arrays in, results out."""
