"""Lists serial ports without opening them."""

from pathlib import Path

from serial.tools.list_ports import comports

from caprig_daemon.devices.traits import Found

_LINKS = Path("/dev/serial")


def serial_ports(vendor: int | None = None, product: int | None = None) -> list[Found]:
    """List the ports, or those with a USB id, each under a name that a replug does not change."""
    found = []
    for port in sorted(comports()):
        if vendor in (None, port.vid) and product in (None, port.pid):
            # Adapters with no serial number all have one by-id name, so those go by their socket.
            links = sorted((_LINKS / ("by-id" if port.serial_number else "by-path")).glob("*"))
            address = next((str(link) for link in links if str(link.resolve()) == port.device), port.device)
            name = "serial port" if port.description == "n/a" else port.description
            found.append(Found(address, f"{name} (USB {port.vid:04x}:{port.pid:04x})" if port.vid else name))
    return found
