"""Numbers, tables and results as text."""

from caprig.printing.numbers import PLUS_MINUS, format_quantity, format_value
from caprig.printing.results import print_results, result_json, summary
from caprig.printing.text import plain, print_prose, print_table

__all__ = [
    "PLUS_MINUS",
    "format_quantity",
    "format_value",
    "plain",
    "print_prose",
    "print_results",
    "print_table",
    "result_json",
    "summary",
]
