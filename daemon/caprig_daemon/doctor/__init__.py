"""Tries a rig's instruments with every output off, and says what would stop a run."""
