"""National Instruments boards, through NI-DAQmx."""

from caprig_daemon.devices.ni_daqmx.driver import NiDaqmx

__all__ = ["NiDaqmx"]
