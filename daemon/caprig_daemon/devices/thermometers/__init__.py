"""Point thermometers. A reading that cannot be trusted is left out, and the stale-reading interlock does the rest."""

from caprig_daemon.devices.thermometers.serial_line import SerialThermometer
from caprig_daemon.devices.thermometers.sysfs import Ds18b20, Hwmon

__all__ = ["Ds18b20", "Hwmon", "SerialThermometer"]
