"""Work for the parallel map, in a module that its workers can import."""

import os
import time
from pathlib import Path

from caprig_bus.errors import CaprigError


def square(number):
    if number == "die":
        os._exit(1)
    if number == "refuse":
        raise CaprigError("refused")
    return number**2


def process_id(_):
    return os.getpid()


def hold_the_first_worker(folder):
    """Tell the test who is working, and wait to be killed. A second attempt returns at once."""
    note = Path(folder) / "worker"
    if not note.exists():
        note.write_text(str(os.getpid()))
        time.sleep(170)
    return os.getpid()
