"""By default, grossly wild readings are left out and named. With `times=` they are kept, and not named.

24 sensors have a noise of 0.01, on a field of size 1. In 8 of 64 frames, one reading is off by 50. The median error of
those frames is judged. The right value is that of the exact smoother without those readings (`rod.exact`).
Mended: with `times` that error is below 0.05, and `outliers` marks at least 6 of the 8.
"""

import numpy as np
from rod import amplitudes, evenly, exact, misses, points, sines, trained, verdict

model, places, rng = trained(), evenly(24), np.random.default_rng(0)
truth, wild = amplitudes(64, rng), (np.arange(4, 64, 8), np.arange(1, 24, 3))
readings = truth @ sines(places).T + 0.01 * rng.standard_normal((64, 24))
without = readings.copy()
readings[wild], without[wild] = readings[wild] + 50, np.nan


def median(errors):
    return np.median(np.sqrt(np.mean(errors[wild[0]] ** 2, axis=1)))


estimator = model.estimator(points(model, places))
(error, named), (error_alone, named_alone) = (
    (median(misses(model, estimate, truth)[0]), estimate.outliers[wild].sum())
    for estimate in (estimator(readings, times=np.arange(64.0)), estimator(readings))
)
verdict(
    error > 0.05 or named < 6,
    f"with times {named} of 8 are left out, and the error is {error:.3g}; "
    f"without times {named_alone}, and {error_alone:.2g}",
    f"all 8, and {median(exact(places, without, truth, 0.01)[0]):.2g}",
)
