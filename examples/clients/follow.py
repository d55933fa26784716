"""Print every capacitance of a rig, past and to come: python follow.py DATA_DIR"""

import sys

import caprig

with caprig.connect(sys.argv[1]) as client:
    for result in client.subscribe("result.gcd."):
        if isinstance(result, caprig.Result) and (c := result.quantities.get("capacitance")):
            print(f"{result.cell}: {c.value:.3f} {c.unit}, u = {c.u:.3f} {c.unit}", flush=True)
