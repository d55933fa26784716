"""Readers for the files that other instruments write, and their analysis."""
