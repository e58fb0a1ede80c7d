"""`femda.noise.Unknown()` finds a gain or an offset in a sensor that is only noisier than the others.

Six sensors read three modes for 60 frames. None has any bias. Five have a noise of 0.002, and one has 0.1. The right
bias is 0, so `estimate.bias` has to lie within a few of its own deviations of 0. Of the 144 values in 12 draws, an
honest posterior puts one beyond 4 deviations with a chance below 1 %. Mended: none lies beyond 4.
"""

import numpy as np
from rod import OnRod, evenly, points, sines, trained, verdict

import femda

LOW, HIGH = np.array([0.5, -0.3, -0.2, 0]), np.array([1.5, 0.3, 0.2, 0])


class Warm(OnRod):
    parameters = {name: (LOW[k], HIGH[k]) for k, name in enumerate("abc")}
    snapshot_count, mode_count = 128, 3

    def solve(self, a, b, c):
        return self.state(lambda x: sines(x) @ [a, b, c, 0])


model, places, noise = trained(Warm), evenly(6), np.where(np.arange(6) == 2, 0.1, 0.002)
estimator, worst = model.estimator(points(model, places), noise=femda.noise.Unknown()), []
for seed in range(12):
    rng = np.random.default_rng(seed)
    readings = rng.uniform(LOW, HIGH, (60, 4)) @ sines(places).T + noise * rng.standard_normal((60, 6))
    found = [
        (abs(value) / max(deviation, 1e-300), f"{kind} {value:.3f} ± {deviation:.3f} in sensor {sensor}")
        for kind, columns in estimator(readings).bias(59).items()
        for sensor, (value, deviation) in enumerate(zip(*columns, strict=True))
    ]
    worst.append(max(found))
    print(f"draw {seed}: {worst[-1][0]:.1f} deviations" + f", {worst[-1][1]}" * bool(worst[-1][0]))

count = sum(score > 4 for score, _ in worst)
verdict(
    count, f"{count} of 12 draws have a bias beyond 4 deviations, at worst {max(worst)[1]}", "none has: the bias is 0"
)
