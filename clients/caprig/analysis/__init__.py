"""Takes files from other instruments through the same methods that the nodes use."""
