"""Errors whose text is meant for the user."""


class CaprigError(Exception):
    """One line that names the cause and the remedy. The command line prints it and exits with 2."""
