"""python validation/frozen.py [CASES]: what freezing costs, on the cases of calibration.py. All is simulated.

An estimator is frozen on every other frame of a case, or in a series on its first half. It is scored on the others,
beside the estimator that it came from.
"""

import sys
import warnings

import numpy as np
from calibration import GROUPS, Case, Trial, shared_out, trained
from recording import covered, percent, record

import femda

FRAMES = 40


def run(case: Case) -> tuple[float, float, float, bool]:
    """The frozen estimator's error over the other's, both coverages, and whether it warned that the readings misfit."""
    trial, step, on = Trial(case, FRAMES), trained(case.problem)[0].time_step, case.on
    frames, estimator = np.arange(len(trial.readings)), trial.estimator(on)
    is_seen = frames < len(frames) // 2 if "times" in on else frames % 2 == 0
    series = {"times": step * frames, "causal": "causal" in on} if "times" in on else {}
    steady = {name: value for name, value in trial.given.items() if np.ndim(value) == 0}
    frozen = estimator.frozen(trial.readings[is_seen], step * frames[is_seen] if series else None, given=steady)
    errors, shares = [], []
    for own in (estimator, frozen):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            estimate = own(trial.readings, given=trial.given, **series)
        misses = np.abs(estimate.predict(trial.checked) - trial.truth)[~is_seen]
        errors.append(np.sqrt(np.mean(misses**2)))
        shares.append(np.mean(misses <= 1.96 * estimate.predict_std(trial.checked)[~is_seen]))
    return errors[1] / errors[0], shares[1], shares[0], any("no longer fit" in str(own.message) for own in said)


def show(found: np.ndarray) -> None:
    def cells(ratio: float, frozen: float, unfrozen: float, warned: float) -> list[str]:
        return [f"{ratio:.2f}", covered(frozen, 1), covered(unfrozen, 1), percent(warned, 0)]

    cases = list(map(Case.drawn, range(len(found))))
    each = {label: found[[label in case.labels for case in cases]] for label in GROUPS}
    record("frozen_cases", ([label, len(own), *cells(*own.mean(axis=0))] for label, own in each.items() if len(own)))
    worst = dict.fromkeys([*np.argsort(-found[:, 0])[:3], *np.argsort(found[:, 1])[:3]])
    record("frozen_worst", ([cases[k], *cells(*found[k])[:3], "yes" if found[k, 3] else "no"] for k in worst))


if __name__ == "__main__":
    warnings.simplefilter("ignore", femda.FemdaWarning)
    if found := shared_out(run, int(sys.argv[1]) if sys.argv[1:] else 120):
        show(np.array(found))
