"""Follow a supercapacitor test rig from Python."""
