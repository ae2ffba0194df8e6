"""Clear a folder with PyPSA and HiGHS: by its rolling horizon, or all at once to a gap."""

import json
import logging
import sys
import time
import warnings

import pypsa

pypsa.options.general.allow_network_requests = False
logging.disable(logging.CRITICAL)
warnings.simplefilter("ignore")

TASK = json.load(sys.stdin)
OPTIONS = {
    "solver_name": "highs",
    "progress": False,
    "solver_options": {"output_flag": False, "mip_rel_gap": TASK["mip_gap"]},
}
STARTED = time.process_time()
NETWORK = pypsa.Network(TASK["folder"])
if len(NETWORK.snapshots) > TASK["horizon"]:
    NETWORK.optimize.optimize_with_rolling_horizon(horizon=TASK["horizon"], **OPTIONS)
    COST = float((NETWORK.generators_t.p * NETWORK.generators.marginal_cost).sum().sum())
else:
    assert NETWORK.optimize(**OPTIONS)[1] == "optimal"
    COST = NETWORK.objective
print("\n" + json.dumps({"seconds": time.process_time() - STARTED, "cost": COST}))
