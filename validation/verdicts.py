"""python validation/verdicts.py: how often the verdict has a reservation, with one trouble at a time or with none.

All is simulated. The cases are the calibration's, with the default options.
"""

import tempfile
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from calibration import FRAMES, Case, Trial, trained
from recording import covered, percent, record

import femda

CASES = range(1000, 1036)
TROUBLES = ("no trouble", "outliers", "one offset", "wrong PDE", "shared noise", "beyond the range")


def judged(case: Case) -> tuple[str, float]:
    """The verdict's level, and the share of true values in the bands."""
    trial = Trial(case, FRAMES)
    model = replace(trained(case.problem)[1], sensors=trial.fitted.sensors)
    with tempfile.TemporaryDirectory() as folder:
        table = pd.DataFrame(trial.readings, columns=model.sensors.names)
        level = femda.write_report(folder, model, table, frames=[], report=False)["verdict"]["level"]
    estimate = model.estimator()(trial.readings)
    misses = np.abs(estimate.predict(trial.checked) - trial.truth)
    return level, float(np.mean(misses <= 1.96 * estimate.predict_std(trial.checked)))


def row(trouble: str) -> list[str]:
    cases = (replace(Case.drawn(seed), on={trouble}) for seed in CASES)
    levels, shares = map(np.array, zip(*map(judged, cases), strict=True))
    good = shares[levels == "good"]
    each = (percent(np.mean(levels == level), 0) for level in ("good", "caution", "poor"))
    return [trouble, *each, *([covered(good.mean()), covered(good.min())] if len(good) else ["", ""])]


if __name__ == "__main__":
    warnings.simplefilter("ignore", femda.FemdaWarning)
    record("verdicts", map(row, TROUBLES))
