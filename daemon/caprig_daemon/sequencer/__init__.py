"""Takes each cell through its protocol."""
