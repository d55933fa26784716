"""The rig file: its tables, its protocols, and the checks that need no hardware."""
