"""How the prefixes that a subscriber asks for relate to streams."""

from collections.abc import Sequence

from caprig_bus.errors import CaprigError

#: Streams that hold many topics. Every other stream is its own topic.
GROUPED = ("result", "event", "preview")


def follows(prefixes: Sequence[str], stream: str) -> bool:
    """Say whether any topic of a stream can begin with one of the prefixes."""
    if stream in GROUPED:
        return any(f"{stream}.".startswith(prefix) or prefix.startswith(f"{stream}.") for prefix in prefixes)
    return stream.startswith(tuple(prefixes))


def check_prefixes(prefixes: Sequence[object]) -> None:
    """Refuse a prefix that no topic can have, since its subscriber would wait for ever."""
    groups = [f"{name}." for name in ("raw", *GROUPED)]
    for prefix in prefixes:
        if not isinstance(prefix, str):
            raise CaprigError(f"give each prefix as a text of its own, not {prefix!r}")
        if not prefix.isprintable() or not any(prefix.startswith(g) or g.startswith(prefix) for g in groups):
            raise CaprigError(f"no topic begins with {prefix!r}; topics begin with {', '.join(groups)}")
