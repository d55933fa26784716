"""The digital lines that switch relays."""

import threading
from collections.abc import Sequence

import numpy as np
from nidaqmx.constants import LineGrouping
from nidaqmx.stream_writers import DigitalMultiChannelWriter

from caprig_daemon.devices.ni_daqmx.runtime import Runtime


class Lines:
    """One write sets every line of the task, so the state of each relay is kept here."""

    def __init__(self, runtime: Runtime, ports: Sequence[str]) -> None:
        self._runtime, self.ports = runtime, ports
        self._closed: set[str] = set()
        self._lock = threading.Lock()

    def switch(self, port: str, closed: bool) -> None:
        with self._lock:
            # After a failed write the relay counts as open, so no later write closes it unasked.
            self._closed.discard(port)
            wanted = self._closed | {port} if closed else self._closed
            self._write(wanted)
            self._closed = wanted

    def safe(self) -> None:
        """Open every relay with a new task, since the board may have aborted the old one."""
        with self._lock:
            self._closed = set()
            self._runtime.release("lines")
            if self.ports:
                self._write(self._closed)

    def _write(self, closed: set[str]) -> None:
        runtime, settings = self._runtime, self._runtime.settings
        levels = np.array([(port in closed) != (port in settings.active_low) for port in self.ports])
        if (task := runtime.task("lines")) is not None:
            DigitalMultiChannelWriter(task.out_stream).write_one_sample_one_line(levels, settings.timeout)
            return
        with runtime.new_task("lines") as task:
            for port in self.ports:
                task.do_channels.add_do_chan(runtime.physical(port), line_grouping=LineGrouping.CHAN_PER_LINE)
            # Starting first would drive the lines low for a moment, which closes an active-low relay.
            DigitalMultiChannelWriter(task.out_stream).write_one_sample_one_line(levels, settings.timeout)
            task.start()
