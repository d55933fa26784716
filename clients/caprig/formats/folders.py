"""Lists the measurement files in a folder."""

import re
from collections.abc import Iterable
from pathlib import Path

from caprig_bus.errors import CaprigError

#: What a file is called while it is being copied or downloaded.
UNFINISHED = (".tmp", ".part", ".partial", ".crdownload", ".filepart")
#: What lies beside measurements: settings, logs, pictures, notes and our own plots.
_BESIDE = ".mps .mpl .mgr .sta .tdms_index .png .pdf .html .md .toml .ini .db .lnk"


def natural_order(path: Path | str) -> list[tuple[int, str]]:
    """Sort "run2" before "run10"."""
    parts = re.split(r"([0-9]+)", str(path).casefold())
    return [(int(part), part) if index % 2 else (-1, part) for index, part in enumerate(parts)]


def files_in(folder: Path, pattern: str = "**/*") -> list[Path]:
    """List a folder's files in natural order, leaving out hidden ones and those that hold no measurement."""
    found = (
        path
        for path in folder.glob(pattern)
        if path.suffix.lower() not in (*_BESIDE.split(), *UNFINISHED)
        and not any(part.startswith((".", "~$")) for part in path.relative_to(folder).parts)
        and path.is_file()
    )
    return sorted(found, key=natural_order)


def expand(paths: Iterable[Path | str]) -> list[Path]:
    """Replace each folder with the files in and below it."""
    files: list[Path] = []
    for path in map(Path, paths):
        found = files_in(path) if path.is_dir() else [path]
        if not found:
            raise CaprigError(f"{path}: this folder holds no measurement files; check the path")
        files += found
    return files
