"""python validation/series.py DATA: filter and smoother on a measured borehole and beam, and on simulated runs.

DATA holds glacier_ice/ and beam/; see docs/validation.md.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.signal
from femda.problems.ice import Ice
from femda.problems.wake import Wake
from recording import covered, headline, record, scored, short

import femda

# isort: split
from dolfinx import fem, mesh
from mpi4py import MPI

WORLD = MPI.COMM_WORLD
BOREHOLES = ([0.05, 10], [0.05, 2, 10], [0.05, 0.5, 2, 6, 10])  # the depths that are fitted
RINGING = 696.0  # Hz, the beam's first


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def each_way(estimator: femda.PBDW, readings: np.ndarray, times: np.ndarray) -> dict[str, femda.Estimate]:
    return {
        "alone": estimator(readings),
        "filter": estimator(readings, times, causal=True),
        "smoother": estimator(readings, times),
    }


def borehole(folder: Path, model: femda.Model, depths: list[float]) -> dict[str, tuple[float, float]]:
    """For each way, the RMS error at the other sensors, and the share of their readings in the 95 % bands."""
    table = femda.read_readings(folder / "rikha_samba.csv", model, sensors=folder / "rikha_samba_sensors.csv")
    x, times = table.sensors.positions[:, 0], table.seconds
    fitted = np.isin(x, depths)
    readings, others, truth = table.values[:, fitted], table.sensors[~fitted], table.values[:, ~fitted]
    found = {"interpolation": (rms(np.array([np.interp(x[~fitted], depths, row) for row in readings]) - truth), np.nan)}
    estimator = model.estimator(table.sensors[fitted])
    for way, estimate in each_way(estimator, readings, times).items():
        misses = estimate.predict(others) - truth
        found[way] = rms(misses), np.mean(np.abs(misses) <= 1.96 * estimate.predict_std(others, noise=True))
    return found | daily_forecasts(estimator, table.sensors, table.values, fitted, times)


def daily_forecasts(
    estimator: femda.PBDW, sensors: femda.Sensors, values: np.ndarray, fitted: np.ndarray, times: np.ndarray
) -> dict[str, tuple[float, float]]:
    """Each day, all sensors are forecast for the next. The baseline is today's estimate."""
    tracker, misses, stale, inside = estimator.tracker(), [], [], []
    for start in range(0, len(times) - 48, 24):
        today = tracker.update(times[start : start + 24], values[start : start + 24, fitted])
        for later in np.flatnonzero(times == times[start + 23] + 86_400):
            tomorrow = tracker.forecast(times[later])
            misses.append(tomorrow.predict(sensors) - values[later])
            stale.append(today.predict(sensors)[-1] - values[later])
            inside.append(np.abs(misses[-1]) <= 1.96 * tomorrow.predict_std(sensors, noise=True))
    return {"forecast": (rms(misses), np.mean(inside)), "no change": (rms(stale), np.nan)}


def simulated_forecasts(model: femda.Model, glacier: Ice, weather: float) -> dict[str, tuple[float, float]]:
    """Under a daily wave of 1 K, and weather of this strength. The model knows 0.5 to 2 K."""
    sensors = femda.sensors.points(model.space, depths := [0.05, 0.1, 0.3, 0.5, 1, 1.5, 2, 4, 6, 8, 10])
    ideal = np.array([sensors(state) for state in glacier.solve(1.1e-6, -5.0, -3.0, 6.0, 1.0, weather)])
    values, fitted = np.random.default_rng(0).normal(ideal, 0.02), np.isin(depths, BOREHOLES[-1])
    return daily_forecasts(model.estimator(sensors[fitted]), sensors, values, fitted, 3600.0 * np.arange(len(ideal)))


class Beam(femda.Problem):
    """A free Euler–Bernoulli beam of unit length, on a soft bed, under random blows. Each mode steps exactly."""

    parameters = {"ringing": (0.97 * RINGING, 1.03 * RINGING), "bouncing": (25.0, 60.0), "damping": (0.002, 0.01)}
    fields = {"deflection": "um"}
    time_step, snapshot_count, mode_count = 1 / 15_000, 32, 6
    ROOTS = (4.73004, 7.85320, 10.99561, 14.13717)  # of cos(k) cosh(k) = 1

    def __init__(self, comm: MPI.Comm) -> None:
        self.space = fem.functionspace(mesh.create_unit_interval(comm, 40), ("Lagrange", 2))

    def shapes(self, x: np.ndarray) -> np.ndarray:
        k = np.array(self.ROOTS)[:, None]
        ratio = (np.cosh(k) - np.cos(k)) / (np.sinh(k) - np.sin(k))
        return np.vstack(
            [1 + 0 * x, 12**0.5 * (x - 0.5), np.cosh(k * x) + np.cos(k * x) - ratio * (np.sinh(k * x) + np.sin(k * x))]
        )

    def solve(self, ringing: float, bouncing: float, damping: float):
        chance = np.random.default_rng(np.array([ringing, bouncing]).view(np.uint64))
        rates = 2 * np.pi * np.append([bouncing, bouncing], ringing * (np.array(self.ROOTS) / self.ROOTS[0]) ** 2)
        poles = rates * (1j - np.append([0.1, 0.1], [damping] * len(self.ROOTS)))
        blows = self.shapes(chance.random(1200)) * 8e3 * chance.normal(size=1200) * (chance.random(1200) < 0.01)
        motion = [
            scipy.signal.lfilter([1], [1, -np.exp(p * self.time_step)], b).imag / p.imag
            for p, b in zip(poles, blows, strict=True)
        ]
        state, shapes = fem.Function(self.space), self.shapes(self.space.tabulate_dof_coordinates()[:, 0])
        for state.x.array[:] in np.transpose(motion) @ shapes:
            yield state


def beam(folder: Path) -> dict[str, tuple[float, float]]:
    """For each way, the RMS error of the ringing at the inner points, and the share of their readings in the bands."""
    model = femda.train(Beam(WORLD))
    table = femda.read_readings(folder / "displacements.csv", model, sensors=folder / "sensors.csv")
    x, ends, inner, truth = (
        table.sensors.positions[:, 0],
        table.values[:, [0, -1]],
        table.sensors[1:-1],
        table.values[:, 1:-1],
    )
    high_pass = scipy.signal.butter(4, 300, "highpass", fs=15_000, output="sos")

    def ringing(misses: np.ndarray) -> float:
        return rms(scipy.signal.sosfiltfilt(high_pass, misses, axis=0)[60:810])

    found = {
        "interpolation": (ringing(np.array([np.interp(x[1:-1], x[[0, -1]], row) for row in ends]) - truth), np.nan)
    }
    for way, estimate in each_way(model.estimator(table.sensors[[0, -1]]), ends, table.seconds).items():
        misses = estimate.predict(inner) - truth
        found[way] = ringing(misses), np.mean(np.abs(misses) <= 1.96 * estimate.predict_std(inner, noise=True))
    return found


def unseen(
    model: femda.Model, truths: femda.Snapshots, probes: femda.Sensors, readings: np.ndarray, steps: int
) -> dict[str, tuple[float, float]]:
    """For each way, the probes' error over their variation, and the share of their true values in the bands."""
    estimator, true, sums = model.estimator(), probes(truths), {}
    for run in np.arange(len(truths)).reshape(-1, steps):
        for way, estimate in each_way(estimator, readings[run], model.time_step * np.arange(steps)).items():
            misses = estimate.predict(probes) - true[run]
            sums.setdefault(way, []).append(
                (np.mean(misses**2), np.mean(np.abs(misses) <= 1.96 * estimate.predict_std(probes)))
            )
    return {
        way: (np.sqrt(np.mean(rows, axis=0)[0] / true.var(axis=0).mean()), np.mean(rows, axis=0)[1])
        for way, rows in sums.items()
    }


def wake(model: femda.Model, truths: femda.Snapshots, steps: int = 80) -> dict[str, tuple[float, float]]:
    """The velocity at 300 places."""
    rng = np.random.default_rng(0)
    probes = femda.sensors.points(model.space, rng.uniform((0.26, 0.01), (1.39, 0.4), (300, 2)), part=0)
    return unseen(model, truths, probes, rng.normal(model.sensors(truths), model.sigma), steps)


def simulated_ice(model: femda.Model, truths: femda.Snapshots, steps: int = 2400) -> dict[str, tuple[float, float]]:
    """The temperature at every metre, half of them below the deepest sensor."""
    readings = np.random.default_rng(0).normal(model.sensors(truths), 0.03)
    return unseen(model, truths, femda.sensors.points(model.space, np.arange(0.5, 20)), readings, steps)


def cells(found: dict[str, tuple[float, float]]) -> list[str]:
    return [short(error) + ("" if np.isnan(share) else f" ({covered(share)})") for error, share in found.values()]


if __name__ == "__main__":
    warnings.simplefilter("ignore", femda.FemdaWarning)
    data, ice = Path(sys.argv[1]), femda.train(glacier := Ice(WORLD))
    found = {", ".join(map(str, depths)): borehole(data / "glacier_ice", ice, depths) for depths in BOREHOLES}
    record("borehole", ([depths, *cells(own)] for depths, own in found.items()))
    (error, share), (plain, _) = map(next(iter(found.values())).get, ("smoother", "interpolation"))
    case, beside = "ice from two thermometers, at those between", f"{short(plain)} K by interpolation"
    headline("ice", case, "measured", f"{short(error)} K error", beside, covered(share))
    weathers = {"within the trained range": 1.2, "calm": 0.05}
    record("forecasts", ([label, *cells(simulated_forecasts(ice, glacier, own))] for label, own in weathers.items()))
    record("beam_series", [cells(beam(data / "beam"))])
    problem = Wake(WORLD)
    runs = {
        "`wake`, velocity: 6 Reynolds numbers": wake(femda.train(problem), femda.sample(problem, 6, seed=1)),
        "`ice`, every metre: 16 runs with noise of 0.03 K": simulated_ice(ice, femda.sample(glacier, 16, seed=1)),
    }
    record("unseen_runs", ([label, *(scored(*own) for own in found.values())] for label, found in runs.items()))
