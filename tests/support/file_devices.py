"""Starts a device that plays files, with no daemon."""

from caprig_daemon.devices.interface import Place

PORTS = ["voltage", "current"]


def started(driver, tmp_path, ports=PORTS, **settings):
    device = driver(
        driver.settings_type.from_table(settings), Place("file", tmp_path, tmp_path, cells=("A",))
    )
    device.open()
    return device, device.start(ports)
