"""Tries the likeliest pairs of options, and prints those that are refused, or of which one is silently ignored.

One series has something for each option to do: a gain, an offset, a wild reading, a jump, and a frame outside the
trained range. So each option changes the result. An option is *ignored* if the pair gives exactly what the other one
gives alone. "gaps" and "derived" can only be refused. The local mixture is no option, and is judged by its effect:
offering atoms, of which none is taken, must not change the error on a moving bump by more than half.

Mended: no pair is refused or ignored. A fixed xi has no prior, so it may refuse what needs one.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
from rod import CHECKED, Bump, OnRod, amplitudes, bump, evenly, points, rms, sines, trained, verdict

import femda

# isort: split
from dolfinx import fem


class Heated(OnRod):
    parameters = {"power": (0.5, 1.5)}
    snapshot_count, mode_count, time_step = 12, 4, 1.0

    def solve(self, power, **_):
        for a in amplitudes(30, np.random.default_rng(int(1e6 * power)), 0.9):
            yield self.state(lambda x, a=a: sines(x) @ (0.2 * a + [power, 0, 0, 0]))


class Stretched(Heated):
    parameters = {"power": (0.5, 1.5), "length": (1.0, 1.2)}

    def moved_nodes(self, x, length):
        return (x[0] * length,)

    def solve(self, power, length):
        return Heated.solve(self, power)


def steps(model):
    atoms = [fem.Function(model.space) for _ in range(9)]
    for k, atom in enumerate(atoms):
        atom.interpolate(lambda x, k=k: x[0] > 0.105 + 0.1 * k)
    return femda.Snapshots(atoms)


places, rng, times = evenly(12), np.random.default_rng(0), np.arange(18.0)
readings = (0.2 * amplitudes(18, rng, 0.9) + [1, 0, 0, 0]) @ sines(places).T
readings[-1] *= 3
readings = 1.1 * readings + 0.005 * rng.standard_normal(readings.shape)
readings[:, 3] += 0.2
readings[5, 8] += 3
readings[2] += 0.8 * (places > 0.5)
models = trained(Heated), trained(Stretched)

BUILT = {
    "Unknown": {"noise": femda.noise.Unknown()},
    "bounds": {"bounds": True},
    "robust": {"robust": True},
    "fixed xi": {"regularization": 0.01},
}
CALLED = {"times": {"times": times}, "causal": {"times": times, "causal": True}}
MAIN = ["times", "given", "known bias", "atoms", *BUILT]  # each with each
OTHERS = {
    "causal": ["given", "atoms", "Unknown", "robust"],
    "shapes": ["times", "given", "atoms"],
    "gaps": ["times", "atoms", "Unknown", "fixed xi"],
    "derived": ["times", "given", "atoms", "fixed xi"],
}
NEED_A_PRIOR = {"times", "causal", "given", "Unknown"}


def result(*options):
    model = models["shapes" in options]
    model = replace(model, noise=femda.noise.Gain(0.1)) if "known bias" in options else model
    model = replace(model, slow=steps(model)) if "atoms" in options else model
    built, called = ({k: v for o in options for k, v in table.get(o, {}).items()} for table in (BUILT, CALLED))
    given = {name: value for o, name, value in (("given", "power", 1.0), ("shapes", "length", 1.1)) if o in options}
    some = np.where(("gaps" in options) & np.eye(18, 12, dtype=bool), np.nan, readings)
    estimate = model.estimator(points(model, places), **built)(some, **called, given=given or None)
    found = estimate.predict(points(model, CHECKED)).ravel()
    if "derived" in options:
        found = np.append(found, estimate.derived_std("gradient(u)").x.array)
    assert np.isfinite(found).all(), options
    return found


alone, refused, ignored, excused = {option: result(option) for option in [*MAIN, *OTHERS]}, [], [], []
pairs = [*combinations(MAIN, 2), *((one, other) for one in OTHERS for other in OTHERS[one])]
for pair in pairs:
    try:
        both = result(*pair)
    except femda.FemdaError as error:
        (excused if "fixed xi" in pair and NEED_A_PRIOR & set(pair) else refused).append(pair)
        print(f"refused  {' + '.join(pair)}: {error}")
        continue
    for kept, lost in (pair, pair[::-1]):
        if both.shape == alone[kept].shape and np.allclose(both, alone[kept], rtol=1e-9, atol=1e-12):
            ignored.append(pair)
            print(f"ignored  {lost}, beside {kept}")

model = trained(Bump)
centres, sensors, checked = rng.uniform(0.15, 0.85, (20, 1)), points(model, places), points(model, CHECKED)
seen = bump(places, centres, 1.0) + 0.01 * rng.standard_normal((20, 12))
plain, offered = (
    rms(estimator(seen).predict(checked) - bump(CHECKED, centres, 1.0))
    for estimator in (
        model.estimator(sensors, sigma=0.01),
        replace(model, slow=steps(model)).estimator(sensors, sigma=0.01, jumps=0),
    )
)
if offered > 1.5 * plain:
    ignored.append(("local mixture", "atoms"))
    print(f"ignored  the local mixture, beside atoms: the error is {offered:.3f}, and {plain:.3f} without them")

verdict(
    refused or ignored,
    f"of {len(pairs) + 1} pairs, {len(refused) + len(excused)} are refused ({len(excused)} of them with a fixed xi), "
    f"and {len(ignored)} ignore an option",
    "none is ignored, and only a fixed xi refuses any",
)
