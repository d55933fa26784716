"""Building blocks for the tables of a rig file, shared by the daemon, its drivers and the nodes."""

import difflib
import re
from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator
from pydantic_core import ErrorDetails, PydanticCustomError

from caprig_bus.errors import CaprigError
from caprig_bus.messages import Region
from caprig_bus.units import parse_quantity


def in_unit(unit: str) -> BeforeValidator:
    """Make a field take a quantity and hold it in `unit`."""
    return BeforeValidator(partial(parse_quantity, unit=unit))


def parse_region(text: object) -> Region:
    """Read "ROW:ROW,COLUMN:COLUMN", each end excluded as in a Python slice."""
    written = "{}:{},{}:{}".format(*text) if isinstance(text, list | tuple) and len(text) == 4 else str(text)
    match = re.fullmatch(r"(\d+):(\d+),(\d+):(\d+)", written.replace(" ", ""))
    if match:
        top, bottom, left, right = map(int, match.groups())
        if top < bottom and left < right:
            return top, bottom, left, right
    raise ValueError(f'expected rising ranges of rows and columns, such as "0:8,0:8", got {text!r}')


Volts = Annotated[float, in_unit("V")]
Amperes = Annotated[float, in_unit("A")]
Seconds = Annotated[float, in_unit("s")]
Hertz = Annotated[float, in_unit("Hz")]
Ohms = Annotated[float, in_unit("ohm")]
Farads = Annotated[float, in_unit("F")]
Henries = Annotated[float, in_unit("H")]
Kilograms = Annotated[float, in_unit("kg")]
Celsius = Annotated[float, in_unit("degC")]
Kelvins = Annotated[float, in_unit("K")]
Bytes = Annotated[float, in_unit("B")]
Ratio = Annotated[float, in_unit("")]
PixelRegion = Annotated[Region, BeforeValidator(parse_region)]


class SettingsError(CaprigError):
    """A wrong key, unit or value."""


class Settings(BaseModel):
    """A table of settings. It is frozen, and refuses keys that it does not know."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in table if isinstance(table, Mapping) else ():
            if key not in known:
                raise PydanticCustomError(
                    "unknown_key", "{text}", {"key": key, "text": unknown("key", key, known)}
                )
        return table

    @classmethod
    def from_table(cls, table: object, where: str = "", context: object = None) -> Self:
        """Validate a table. `where` is its place in the rig file, such as "devices.daq"."""
        try:
            return cls.model_validate(table, context=context)
        except ValidationError as error:
            raise SettingsError(_explain(error.errors()[0], where)) from None


SettingsT = TypeVar("SettingsT", bound=Settings)


def unknown(what: str, name: object, known: list[str]) -> str:
    """Say that a name is unknown, and which ones are known."""
    folded = {each.lower(): each for each in known}
    close = difflib.get_close_matches(str(name).strip().lower(), folded, n=1)
    guess = f" (did you mean {folded[close[0]]!r}?)" if close else ""
    return f"unknown {what} {name!r}{guess}; expected one of: {', '.join(known) or 'none are defined'}"


def _explain(error: ErrorDetails, where: str) -> str:
    path = where
    for part in error["loc"]:
        path += f"[{part + 1}]" if isinstance(part, int) else f".{part}"
    if error["type"] == "unknown_key":
        path, text = f"{path}.{error['ctx']['key']}", error["msg"]
    elif error["type"] == "missing":
        text = "this key is required"
    elif error["type"] == "value_error":
        text = str(error["ctx"]["error"])
    elif error["type"] in ("model_type", "dict_type"):
        text = f"expected a table, got {error['input']!r}"
    else:
        text = f"{error['msg'].replace('Input should be', 'expected')}, got {error['input']!r}"
    return f"{path.lstrip('.')}: {text}" if path else text
