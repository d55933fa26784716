"""Appends one stream's messages to its open segment."""

import os
from pathlib import Path

from caprig_bus import chunks
from caprig_bus.chunks import Buffer, Entry
from caprig_bus.files import BINARY
from caprig_bus.segment import Segment, segment_path, stream_folder
from caprig_daemon.hub.housekeeper import Housekeeper
from caprig_daemon.hub.sealing import in_chunks, preamble

#: Bounds the time that a rebuild takes when frames are small.
_SEGMENT_MESSAGES = 10_000


def _append(path: Path, pieces: list[Buffer], flags: int) -> int:
    # Opening costs microseconds, and the count of open files then does not grow with the count of cells.
    descriptor = os.open(path, os.O_WRONLY | os.O_APPEND | BINARY | flags, 0o600)
    try:
        size = sum(map(len, pieces))
        written = os.writev(descriptor, pieces) if hasattr(os, "writev") else 0
        while written < size:
            written += os.write(descriptor, b"".join(pieces)[written:])
        return size
    finally:
        os.close(descriptor)


class StreamWriter:
    def __init__(self, journal: Path, stream: str, housekeeper: Housekeeper) -> None:
        self._folder, self._stream, self._housekeeper = stream_folder(journal, stream), stream, housekeeper
        self._segment: Segment | None = None
        self._limit = 0.0
        self._count = 0
        #: Bytes in the open segment.
        self.size = 0
        housekeeper.inventory.enrol(stream)

    def write(self, entries: list[Entry]) -> None:
        """Hand messages to the operating system. After an `OSError`, any part of them may be in the file."""
        try:
            for group in in_chunks(entries):
                segment = self._segment or self._begin(group[0].seq)
                self.size += _append(segment.path, chunks.write_chunk(group), 0)
                self._count += len(group)
                self._housekeeper.touch(segment.path)
                if self.size >= self._limit or self._count >= _SEGMENT_MESSAGES:
                    self.retire()
        except OSError:
            self.retire(suspect=True)
            raise

    def retire(self, suspect: bool = False) -> None:
        if self._segment is not None:
            self._housekeeper.retire(self._stream, self._segment, self.size, suspect)
        self._segment, self.size, self._count = None, 0, 0

    def _begin(self, seq: int) -> Segment:
        self._folder.mkdir(0o700, exist_ok=True)
        path = segment_path(self._folder, seq)
        try:
            self.size = _append(path, [preamble(self._stream)], os.O_CREAT | os.O_EXCL)
        except FileExistsError:
            raise
        except OSError:
            path.unlink(missing_ok=True)
            raise
        self._segment = Segment(path, seq)
        self._limit = self._housekeeper.inventory.segment_size(self._stream)
        self._housekeeper.touch(self._folder, self._folder.parent)
        return self._segment
