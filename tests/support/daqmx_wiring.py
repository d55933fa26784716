"""The ports and tables that the tests of the NI driver share."""

LINES = ("port1/line0", "port1/line1")
MEASURED = [("voltage", "ai0"), ("current", "ai1")]
DRIVEN = [*MEASURED, ("source", "ao0")]
WIRED = [*DRIVEN, *(("relay", line) for line in LINES)]
INPUTS = {"ai1": {"range": "1 V", "shunt": "0.5 ohm"}}
SOURCE = {"transconductance": "0.2 A/V", "max_current": "0.6 A"}
HOLDING = SOURCE | {"hold": {"input": "ai0", "resistance": "0.1 ohm"}}
