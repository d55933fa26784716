"""Formats with a structure of their own. Each module loads only when a file of its format is met."""
