"""What a driver may tell `caprig devices` and `caprig doctor`, beyond its roles."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Found:
    """An instrument that is attached to this computer."""

    #: What to write in the rig file to reach it.
    address: str
    description: str


class Discoverable(ABC):
    @classmethod
    @abstractmethod
    def discover(cls) -> Iterable[Found]:
        """List what the operating system knows of. Send nothing, and scan no network.

        Raise DeviceError, saying what to install, where the driver cannot look.
        """


class Floating(ABC):
    """An input that reads a steady voltage with nothing connected."""

    @abstractmethod
    def looks_open(self, port: str, reading: float) -> bool:
        """Say whether an open input gives this reading, which is in its channel's unit."""


class KeepsTasks:
    """Marks a driver that stores nothing in the data directory, but names its tasks on the instrument after it."""


class Unacknowledged:
    """Marks a driver whose instrument never answers, so that its state is commanded but not confirmed."""
