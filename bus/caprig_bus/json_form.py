"""Messages as strict JSON: what `--json` prints and what the store holds."""

import json
from typing import Any

from caprig_bus.messages import Event, Gap, Message, Result
from caprig_bus.shapes import WireError, build, plain

_TYPES: dict[str, type[Result | Event | Gap]] = {"result": Result, "event": Event, "gap": Gap}


def to_json(message: Message) -> dict[str, Any]:
    """Give a message's fields, with its type, topic and stream. A number that is not finite becomes None."""
    return {
        **plain(message),
        "type": type(message).__name__.lower(),
        "topic": message.topic,
        "stream": message.stream,
    }


def json_line(message: Message) -> str:
    return json.dumps(to_json(message), allow_nan=False)


def from_json(table: Any) -> Result | Event | Gap:
    """Read back anything but a frame."""
    name = table.get("type") if isinstance(table, dict) else None
    if not isinstance(name, str) or name not in _TYPES:
        raise WireError("the message is not a result, an event or a gap")
    return build(_TYPES[name], table)
