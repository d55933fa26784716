"""Keithley SourceMeters."""

from caprig_daemon.devices.keithley.models import Keithley2400, Keithley2450, Keithley2460

__all__ = ["Keithley2400", "Keithley2450", "Keithley2460"]
