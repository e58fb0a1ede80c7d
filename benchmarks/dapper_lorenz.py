"""DAPPER's tuned filters on its setting `sakov2008`. It prints each one's error and seconds for a cycle, as JSON.

DAPPER pins many packages, so solving.py runs this in an environment of its own.
"""

import json
import sys
import time

import dapper
from dapper.da_methods import LETKF, EnKF
from dapper.mods.Lorenz96.sakov2008 import HMM

dapper.tools.progressbar.disable_progbar = True
dapper.set_seed(3000)
HMM.tseq.Ko, step, inside = int(sys.argv[1]) - 1, HMM.Dyn.model, [0.0]


def timed(*arguments):
    start, later = time.perf_counter(), step(*arguments)
    inside[0] += time.perf_counter() - start
    return later


truths, readings = HMM.simulate()
HMM.Dyn.model, found = timed, []
for method in (EnKF("Sqrt", N=40, infl=1.02, rot=True), LETKF(N=7, infl=1.04, rot=True, loc_rad=4)):
    inside[0], start = 0.0, time.perf_counter()
    method.assimilate(HMM, truths, readings)
    spent = time.perf_counter() - start
    method.stats.average_in_time()
    found.append([method.avrgs.err.rms.a.val, spent / len(readings), (spent - inside[0]) / len(readings)])
print(json.dumps(found))
