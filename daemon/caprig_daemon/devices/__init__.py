"""Instrument drivers, and the interface that a driver from another package implements."""

from caprig_bus.messages import Channel
from caprig_bus.settings import Amperes, Celsius, Hertz, Ohms, Ratio, Seconds, Settings, Volts
from caprig_daemon.devices.accuracy import CurrentAccuracy, VoltageAccuracy
from caprig_daemon.devices.conformance import check_conformance
from caprig_daemon.devices.interface import (
    Amplification,
    AnalogInput,
    Block,
    Camera,
    Device,
    DeviceError,
    DeviceLost,
    Image,
    InputFormat,
    Place,
    Preamplifier,
    Relays,
    Role,
    Source,
    Thermometer,
)
from caprig_daemon.devices.traits import Discoverable, Found, Unacknowledged

__all__ = [
    "Amperes",
    "Amplification",
    "AnalogInput",
    "Block",
    "Camera",
    "Celsius",
    "Channel",
    "CurrentAccuracy",
    "Device",
    "DeviceError",
    "DeviceLost",
    "Discoverable",
    "Found",
    "Hertz",
    "Image",
    "InputFormat",
    "Ohms",
    "Place",
    "Preamplifier",
    "Ratio",
    "Relays",
    "Role",
    "Seconds",
    "Settings",
    "Source",
    "Thermometer",
    "Unacknowledged",
    "VoltageAccuracy",
    "Volts",
    "check_conformance",
]
