"""python validation/frozen.py [CASES]: what freezing costs, on the cases of calibration.py. All is simulated.

An estimator is frozen on every other frame of a case, or in a series on its first half. It is scored on the others,
beside the estimator that it came from.
"""

import sys
import warnings

import numpy as np
from calibration import OPTIONS, PROBLEMS, TROUBLES, Case, Trial, trained

import femda

# isort: split
from mpi4py import MPI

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


def show(cases: list[Case], found: np.ndarray) -> None:
    print("| group | cases | error over the unfrozen | bands cover | unfrozen | warned |\n" + "|---" * 6 + "|")
    counts = ("4 to 11 sensors", "12 to 49 sensors", "50 to 200 sensors")
    for label in ("all", *PROBLEMS, *counts, *OPTIONS, "causal", "no trouble", *TROUBLES):
        if len(own := found[[label in case.labels for case in cases]]):
            ratio, *shares = own.mean(axis=0)
            print(
                f"| {label} | {len(own)} | {ratio:.2f} |", " | ".join(f"{100 * share:.1f} %" for share in shares), "|"
            )
    print("\nThe cases in which freezing costs most, and those that are covered worst:")
    for k in (*np.argsort(-found[:, 0])[:6], *np.argsort(found[:, 1])[:6]):
        print(f"- {cases[k]}. Error {found[k, 0]:.2f} times; coverage {found[k, 1]:.0%}, unfrozen {found[k, 2]:.0%}.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", femda.FemdaWarning)
    world, cases = MPI.COMM_WORLD, list(map(Case.drawn, range(int(sys.argv[1]) if sys.argv[1:] else 120)))
    shares = np.array_split(np.arange(len(cases)), world.size)
    if done := world.gather([run(cases[k]) for k in shares[world.rank]]):
        show(cases, np.array([row for own in done for row in own]))
