"""Reads a TOML file as editors really save it."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from caprig_bus.settings import SettingsError

_MAX_BYTES = 4_000_000


def read_toml(path: Path) -> tuple[dict[str, Any], str]:
    """Return a file's tables and its text."""
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise SettingsError(f"cannot be read: {error.strerror}") from None
    except ValueError as error:
        raise SettingsError(f"cannot be read: {error}") from None
    if len(raw) > _MAX_BYTES:
        raise SettingsError(f"is larger than {_MAX_BYTES // 10**6} MB, so it is not a rig or protocol file")
    text = re.sub(r"\r+\n?", lambda ending: "\n" * (1 if "\n" in ending[0] else len(ending[0])), _decode(raw))
    text = text.rstrip("\x1a")
    try:
        return tomllib.loads(text), text
    except RecursionError:
        raise SettingsError("is nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(f"is not valid TOML: {error}{_hint(text, str(error))}") from None


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        return raw.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise SettingsError(f"line {line} is not {encoding.upper()} text; save the file as UTF-8") from None


def _hint(text: str, message: str) -> str:
    found = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    if re.search("[“”„‘’]", line):
        return '; use straight quotes (")'
    if re.search("[\xa0\u200b\u202f\u3000]", line):
        return "; the line holds a no-break or invisible space, so type its spaces again"
    if re.search(r"=\s*[-+\d.]+\s*[^\W\d]", line):
        return '; a quantity with a unit goes in quotes, as in "2.7 V"'
    if re.search(r'=\s*"[^"]*\\', line):
        return "; put a path with backslashes in single quotes"
    return f": {line.strip()[:80]!r}" if line.strip() else ""
