"""A simulated bench: physical cells behind every role that a device can have."""
