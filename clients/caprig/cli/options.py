"""Arguments that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

RigFile = Annotated[Path, typer.Argument(metavar="RIG.toml", help="The rig file.")]
DataDir = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The data directory, in place of the rig file's.")
]
HttpPort = Annotated[
    int | None,
    typer.Option(min=0, max=65535, metavar="PORT", help="Port of the dashboard and /metrics; 0 picks one."),
]
RigAddress = Annotated[
    str, typer.Option("--rig", metavar="RIG", help="A data directory, or tcp://host:port.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, one object a line.")]
