"""The nodes by name, and the `[analysis]` tables of the rig file that set them up.

Node NAME is the class `NameNode` in `caprig_dsp.nodes.NAME`. It takes the class `NameSettings` from
`caprig_dsp.nodes.NAME_settings`, which is a module apart so that checking a rig file loads no kernel.
"""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from caprig_bus.settings import Settings, SettingsError, unknown
from caprig_dsp.nodes.node import Node

NAMES = ["discharge", "impedance", "noise", "thermal", "health", "screening"]


def node_settings(name: str, analysis: Mapping[str, Any]) -> Settings:
    """Validate the table `[analysis.NAME]`."""
    if name not in NAMES:
        raise SettingsError(f"analysis.{name}: {unknown('node', name, NAMES)}")
    table: type[Settings] = getattr(
        import_module(f"caprig_dsp.nodes.{name}_settings"), f"{name.title()}Settings"
    )
    return table.from_table(analysis.get(name, {}), f"analysis.{name}")


def make_node(name: str, analysis: Mapping[str, Any]) -> Node:
    settings = node_settings(name, analysis)
    node: Node = getattr(import_module(f"caprig_dsp.nodes.{name}"), f"{name.title()}Node")(settings)
    return node
