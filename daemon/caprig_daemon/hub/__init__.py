"""The daemon's end of the bus: it numbers, stores, publishes and replays messages, and answers requests."""

from caprig_daemon.hub.hub import Hub

__all__ = ["Hub"]
