"""Verdicts on ageing: each indicator of a cell against its own baseline."""
