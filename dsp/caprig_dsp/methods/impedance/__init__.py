"""Impedance: from a record of sines to a spectrum, and from a spectrum to the pore model's figures.

Import from the modules. The rig file's settings use `inputs` and `fixture`, and must load no kernel.
"""
