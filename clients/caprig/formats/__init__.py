"""Readers for the files that other instruments write."""
