"""The wire codec: a message is [topic, msgpack header, array bytes]. docs/wire.md is the specification."""

import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import msgpack

from caprig_bus.json_form import from_json, to_json
from caprig_bus.messages import Channel, Frame, Gap, Message, Step
from caprig_bus.shapes import WireError, build, check_plain, checker, field_names

VERSION = 1
MAX_TOPIC = 512
MAX_HEADER = 16 << 20
MAX_ARRAY = 64 << 20
#: The topic of the heartbeat, which lists the last sequence number of every stream.
HEADS = b"heads"
#: Topic, header and array bytes.
Parts = tuple[bytes, bytes, bytes | memoryview]

_ITEM_SIZES = {"|i1": 1, "|u1": 1, "<i2": 2, "<u2": 2, "<i4": 4, "<u4": 4, "<i8": 8, "<f4": 4, "<f8": 8}
_CHANNELS, _STEPS = checker(tuple[Channel, ...]), checker(tuple[Step, ...])
_FIELDS = ("stream", "time", "first_sample", "rate", "index", "end", "notes", "seq")
_USUAL, _ENDS = (str, float, int, float, int, str, dict, int), ("", "done", "interrupted")
_SETUP_KEY = msgpack.packb("channels")


class _Setup(NamedTuple):
    """The last two entries of a frame's header. They repeat through a record, so they are coded once."""

    channels: tuple[Channel, ...]
    steps: tuple[Step, ...]
    packed: bytes


#: By topic.
_sent: dict[bytes, _Setup] = {}
_received: dict[bytes, _Setup] = {}


def _packable(value: Any) -> Any:
    kind: Any = type(value)
    if hasattr(kind, "__dataclass_fields__"):
        return {name: getattr(value, name) for name in field_names(kind)}
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"a value of type {type(value).__name__} is not a number, text, a list or a table")


def pack(table: Mapping[str, Any]) -> bytes:
    """Pack a header, a request or a reply, with the wire version."""
    try:
        # Room for the usual header: msgpack's own default allocates 256 kB for each call.
        packer = msgpack.Packer(default=_packable, buf_size=2048, unicode_errors="replace")  # type: ignore[call-arg]
        return packer.pack({"v": VERSION, **table})
    except (TypeError, ValueError, OverflowError) as error:
        raise WireError(f"the message cannot be sent: {error}") from None


def unpack(packed: bytes | memoryview, limit: int = MAX_HEADER) -> dict[str, Any]:
    """Unpack a header, a request or a reply, and check its wire version."""
    if len(packed) > limit:
        raise WireError(f"a message of {len(packed)} bytes is over the limit of {limit}")
    try:
        table = msgpack.unpackb(packed, max_ext_len=0)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise WireError("the message is not valid msgpack") from None
    if type(table) is not dict or type(table.get("v")) is not int:
        raise WireError('the message is not a table with a wire version "v"')
    if table["v"] != VERSION:
        raise WireError(f"wire version {table['v']} is not {VERSION}; install the same caprig on both ends")
    return table


def encode(message: Message, seq: int | None = None) -> Parts:
    """Encode a message without copying its array. `seq` numbers a frame."""
    topic = message.topic.encode()
    if isinstance(message, Frame):
        header, array = _encode_frame(message, topic, message.seq if seq is None else seq)
    else:
        header, array = pack(to_json(message)), b""
    check_size(topic, header)
    return topic, header, array


def from_table(table: Mapping[str, Any]) -> Parts:
    """Encode a result or an event that is in its JSON form."""
    return table["topic"].encode(), pack(table), b""


def check_size(topic: bytes, header: bytes, margin: int = 0) -> None:
    if len(topic) > MAX_TOPIC or len(header) + margin > MAX_HEADER:
        raise WireError(f"a topic may take {MAX_TOPIC} bytes and a header {MAX_HEADER}; send less at once")


def decode(parts: Sequence[bytes | memoryview]) -> Message:
    """Decode and check a message. A frame's array is a read-only view of the last part."""
    if len(parts) != 3:
        raise WireError(f"a message has 3 parts, not {len(parts)}")
    topic, packed = bytes(parts[0]), bytes(parts[1])
    setup = _received.get(topic)
    if setup and packed.endswith(setup.packed) and 0x82 < packed[0] <= 0x8F:
        header = unpack(_resized(packed, -2)[: -len(setup.packed)])
    else:
        header, setup = unpack(packed), None
    message: Message
    if header.get("type") == "frame":
        message = _decode_frame(header, setup or _read_setup(topic, header), parts[2])
    else:
        message = from_json(header)
    if len(topic) > MAX_TOPIC or message.topic.encode() != topic:
        raise WireError("the topic does not match the header")
    if message.seq < 0 or (isinstance(message, Gap) and message.last_seq < message.seq):
        raise WireError("the sequence numbers are out of range")
    return message


def decode_stored(parts: Sequence[bytes | memoryview]) -> Message:
    """Decode a replayed message. One that can never be read becomes a gap, so that it blocks no reader."""
    try:
        return decode(parts)
    except WireError as error:
        header = unpack(parts[1])
        return build(
            Gap, header, reason=f"unreadable message ({error})", time=0.0, last_seq=header.get("seq")
        )


def last_seq(message: Message) -> int:
    """Return the last sequence number that a message stands for."""
    return message.last_seq if isinstance(message, Gap) else message.seq


def _check_array(dtype: Any, shape: Any, size: int, channels: int) -> None:
    if type(dtype) is not str or dtype not in _ITEM_SIZES:
        raise WireError(f"dtype: expected one of {', '.join(_ITEM_SIZES)}")
    if type(shape) is not list or len(shape) not in (2, 3):
        raise WireError("shape: expected [channels, samples] or [images, rows, columns]")
    for length in shape:
        if type(length) is not int or not 0 <= length <= MAX_ARRAY:
            raise WireError("shape: a length is out of range")
    if size > MAX_ARRAY:
        raise WireError(f"an array of {size} bytes is over the limit of {MAX_ARRAY}; send shorter frames")
    if math.prod(shape) * _ITEM_SIZES[dtype] != size or channels != (shape[0] if len(shape) == 2 else 1):
        raise WireError("the shape does not match the array's bytes and the channels")


def _resized(packed: bytes, change: int) -> bytes:
    """Change the count of entries of a packed table. Up to 15, it is in the first byte."""
    return bytes((packed[0] + change,)) + packed[1:]


def _remember(setups: dict[bytes, _Setup], topic: bytes, setup: _Setup) -> _Setup:
    if len(setups) > 4096:
        setups.clear()
    setups[topic] = setup
    return setup


def _pack_setup(channels: Any, steps: Any) -> bytes:
    packed = pack({"channels": channels, "steps": steps})
    return packed[packed.index(_SETUP_KEY) :]


def _encode_frame(frame: Frame, topic: bytes, seq: int) -> tuple[bytes, bytes | memoryview]:
    data, setup = frame.data, _sent.get(topic)
    if data.dtype.str not in _ITEM_SIZES or not data.flags.c_contiguous:
        data = data.astype(data.dtype.newbyteorder("<"), order="C")
    dtype = data.dtype.str
    _check_array(dtype, list(data.shape), data.nbytes, len(frame.channels))
    same = setup and setup.channels == frame.channels and len(setup.steps) == len(frame.steps)
    if not (setup and same and all(map(operator.is_, setup.steps, frame.steps))):
        packed = _pack_setup(frame.channels, frame.steps)
        setup = _remember(_sent, topic, _Setup(frame.channels, frame.steps, packed))
    header = {
        "type": "frame",
        "stream": frame.stream,
        "seq": seq,
        "time": frame.time,
        "first_sample": frame.first_sample,
        "rate": frame.rate,
        "index": frame.index,
        "end": frame.end,
        "dtype": dtype,
        "shape": data.shape,
        "notes": frame.notes,
    }
    return _resized(pack(header), 2) + setup.packed, data.data.cast("B") if data.size else b""


def _read_setup(topic: bytes, header: dict[str, Any]) -> _Setup:
    channels, steps = header.get("channels"), header.get("steps", [])
    return _remember(
        _received, topic, _Setup(_CHANNELS(channels), _STEPS(steps), _pack_setup(channels, steps))
    )


def _decode_frame(header: dict[str, Any], setup: _Setup, array: bytes | memoryview) -> Frame:
    import numpy as np

    dtype, shape = header.get("dtype"), header.get("shape")
    _check_array(dtype, shape, len(array), len(setup.channels))
    data: Any = np.ndarray(header["shape"], dtype, memoryview(array).toreadonly())
    fields: tuple[Any, ...] = tuple(map(header.get, _FIELDS))
    stream, time, first_sample, rate, index, end, notes, seq = fields
    # A header as caprig writes it needs no conversion, and is checked at a third of the cost.
    if tuple(map(type, fields)) == _USUAL and end in _ENDS and 0 <= first_sample | index | seq < 2**63:
        notes = check_plain(notes) if notes else notes
        return Frame(
            stream, time, first_sample, rate, setup.channels, data, setup.steps, index, end, notes, seq
        )
    return build(Frame, header, data=data, channels=setup.channels, steps=setup.steps)
