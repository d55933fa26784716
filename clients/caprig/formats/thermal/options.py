"""What a user can say about thermal files."""

from dataclasses import dataclass

from caprig_bus.errors import CaprigError
from caprig_bus.messages import Region


@dataclass(frozen=True)
class FileOptions:
    """The options of `caprig analyze thermal`."""

    #: Frames of baseline, heating and cooling. If the last is left out, it is the rest.
    stages: tuple[int, ...] | None = None
    region: Region | None = None
    reference: Region | None = None
    emissivity: float | None = None
    reference_emissivity: float | None = None
    camera_emissivity: float | None = None
    reflected_temperature: float | None = None
    scale: float | None = None
    offset: float | None = None
    frame_interval: float | None = None
    current: float | None = None

    def __post_init__(self) -> None:
        if self.stages is not None and not (
            len(self.stages) in (2, 3) and min(self.stages[:2]) > 0 <= self.stages[-1]
        ):
            raise CaprigError("--stages needs at least one baseline and one heating frame, as in 20,150,30")
