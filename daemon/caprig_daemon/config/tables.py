"""The tables of a rig file, protocols and drivers apart."""

import ipaddress
from collections.abc import Iterator
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, StrictInt, model_validator

from caprig_bus.settings import (
    Amperes,
    Celsius,
    Farads,
    Hertz,
    Kelvins,
    Kilograms,
    Ohms,
    PixelRegion,
    Ratio,
    Seconds,
    Settings,
    Volts,
)
from caprig_daemon.devices.interface import Role
from caprig_daemon.hub.settings import BusSettings, StorageSettings

FORMAT = 1
Positive = Field(gt=0)


class Port(NamedTuple):
    device: str
    name: str


def parse_port(text: object) -> Port:
    if not isinstance(text, str) or not text.strip():
        raise ValueError(f'expected "DEVICE:PORT", such as "daq:ai0", got {text!r}')
    device, _, name = text.partition(":")
    return Port(device.strip(), name.strip())


def check_name(text: str) -> str:
    if not (0 < len(text) <= 64 and text.isprintable() and text == text.strip()):
        raise ValueError(f"expected 1 to 64 printable characters with no space at either end, got {text!r}")
    return text


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str) else value


Name = Annotated[str, AfterValidator(check_name)]
Wire = Annotated[Port, BeforeValidator(parse_port)]
Wires = Annotated[tuple[Wire, ...], BeforeValidator(_as_list)]
Emissivity = Annotated[Ratio, Field(gt=0, le=1)]

#: The role that a device plays when each key of a cell names it.
ROLES: dict[str, Role] = {
    "voltage": "voltage",
    "current": "current",
    "noise": "noise",
    "source": "source",
    "preamplifier": "preamplifier",
    "thermometer": "thermometer",
    "reference_thermometer": "thermometer",
    "camera": "camera",
    "supply_relays": "relay",
    "load_relays": "relay",
    "noise_relays": "relay",
}


class LimitsTable(Settings):
    """A cell's interlocks. What is left out follows from its ratings."""

    max_voltage: Annotated[Volts, Positive] | None = None
    min_voltage: Volts | None = None
    max_current: Annotated[Amperes, Positive] | None = None
    max_temperature: Celsius | None = None
    max_rise: Annotated[Kelvins, Positive] | None = None


class CellTable(Settings):
    capacitance: Annotated[Farads, Positive]
    rated_voltage: Annotated[Volts, Positive]
    rated_current: Annotated[Amperes, Positive] | None = None
    rated_temperature: Celsius = 65.0
    mass: Annotated[Kilograms, Positive] | None = None
    serial: Name | Literal[""] = ""

    protocol: str
    parameters: dict[str, Any] = Field(default_factory=dict)
    autostart: StrictBool = True
    stop_at_end_of_life: StrictBool = False
    overstress: Annotated[
        tuple[Literal["voltage", "current", "temperature"], ...], BeforeValidator(_as_list)
    ] = ()
    limits: LimitsTable = LimitsTable()

    voltage: Wire
    current: Wire
    source: Wire | None = None
    noise: Wire | None = None
    preamplifier: Wire | None = None
    thermometer: Wire | None = None
    reference_thermometer: Wire | None = None
    camera: Wire | None = None
    supply_relays: Wires = ()
    load_relays: Wires = ()
    noise_relays: Wires = ()
    load_resistance: Annotated[Ohms, Positive] | None = None

    region: PixelRegion | None = None
    reference: PixelRegion | None = None
    emissivity: Emissivity | None = None
    reference_emissivity: Emissivity | None = None

    @model_validator(mode="after")
    def _check_pairs(self) -> Self:
        for key, needed in (
            ("source", "rated_current"),
            ("camera", "region"),
            ("region", "camera"),
            ("reference", "camera"),
            ("load_relays", "load_resistance"),
            ("preamplifier", "noise"),
            ("reference_thermometer", "thermometer"),
        ):
            if getattr(self, key) and not getattr(self, needed):
                raise ValueError(f"a cell with the key {key!r} also needs {needed!r}")
        for first, second in (("voltage", "current"), ("thermometer", "reference_thermometer")):
            one, other = getattr(self, first), getattr(self, second)
            if other and (one.device != other.device or one.name == other.name):
                raise ValueError(f"{first!r} and {second!r} must be two ports of one device")
        return self

    def wires(self) -> Iterator[tuple[str, Port]]:
        """Yield every connection, with its key."""
        for key in ROLES:
            value = getattr(self, key)
            for port in (value,) if isinstance(value, Port) else value or ():
                yield key, port

    @property
    def load_current(self) -> float:
        """The current through the load at the rated voltage, or 0 without one."""
        return self.rated_voltage / self.load_resistance if self.load_resistance else 0.0

    @property
    def has_outputs(self) -> bool:
        return bool(self.source or self.supply_relays or self.load_relays)


class HttpTable(Settings):
    enabled: StrictBool = True
    host: str = "127.0.0.1"
    port: Annotated[StrictInt, Field(ge=0, le=65535)] = 9750
    token_file: str | None = None
    allowed_hosts: Annotated[tuple[str, ...], BeforeValidator(_as_list)] = ()

    @model_validator(mode="after")
    def _require_token(self) -> Self:
        try:
            local = self.host == "localhost" or ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            raise ValueError(
                f'host: expected an IP address, such as "127.0.0.1", got {self.host!r}'
            ) from None
        if not local and not self.token_file:
            raise ValueError(
                f"host {self.host!r} can be reached from other machines, so it needs a token_file"
            )
        return self


class AcquisitionTable(Settings):
    block: Annotated[Seconds, Field(ge=0.001, le=60)] = 0.1
    dc_rate: Annotated[Hertz, Positive] = 100.0

    @model_validator(mode="after")
    def _fit_in_block(self) -> Self:
        if self.block * self.dc_rate < 1:
            raise ValueError(
                f"a block must hold one averaged sample; set dc_rate to {1 / self.block:g} Hz or more"
            )
        return self


class SafetyTable(Settings):
    hang_timeout: Annotated[Seconds, Field(ge=0.6)] = 1.2
    stale_after: Annotated[Seconds, Positive] = 1.0
    on_restart: Literal["resume", "wait"] = "resume"


class NodesTable(Settings):
    #: Nodes that run on another host, which the daemon does not start.
    remote: Annotated[tuple[str, ...], BeforeValidator(_as_list)] = ()


class Versioned(Settings):
    format: StrictInt = FORMAT

    @model_validator(mode="before")
    @classmethod
    def _check_format(cls, table: Any) -> Any:
        if isinstance(table, dict) and isinstance(found := table.get("format"), int) and found != FORMAT:
            raise ValueError(
                f"format: this caprig reads format {FORMAT}, got {found}; correct it, or upgrade caprig"
            )
        return table


class RigTables(Versioned):
    name: Name | None = None
    data_dir: str | None = None
    http: HttpTable = HttpTable()
    bus: BusSettings = Field(default_factory=BusSettings)
    storage: StorageSettings = Field(default_factory=StorageSettings)
    acquisition: AcquisitionTable = AcquisitionTable()
    safety: SafetyTable = SafetyTable()
    nodes: NodesTable = NodesTable()
    analysis: dict[str, dict[str, Any]] = Field(default_factory=dict)
    devices: Annotated[dict[Name, dict[str, Any]], Field(min_length=1)]
    cells: Annotated[dict[Name, CellTable], Field(min_length=1)]
    protocols: dict[str, dict[str, Any]] = Field(default_factory=dict)


class ProtocolTable(Versioned):
    """A `[protocols.NAME]` table, or a protocol file."""

    parameters: dict[str, Any] = Field(default_factory=dict)
    steps: Annotated[list[dict[str, Any]], Field(min_length=1)]
