"""python validation/solver_measured.py DATA [PART ...]: the solver in the loop, on a battery, a tank and an aquifer.

The part `battery_tuning` prints the figures of the run that was in view during the design.
"""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import basix.ufl
import numpy as np
import pandas as pd
import scipy.spatial
import ufl
from femda.meshes.tank import RADIUS
from femda.problems.battery import Battery
from femda.problems.tank import Tank
from held_out import inside
from recording import covered, headline, percent, record

import femda

# isort: split
from dolfinx import fem, mesh
from mpi4py import MPI

FITTED = {"side": 56.2, "top": 97.9}  # by the authors, on uninsulated_2
SURFACE = ["surface_bottom_degC", "surface_middle_degC", "surface_top_degC"]


def at_rest(problem: Battery) -> femda.Snapshots:
    """At the temperature of the air, give or take half a kelvin."""
    state = fem.Function(problem.space)

    def uniform(level: float) -> fem.Function:
        state.x.array[:] = level
        return state

    return femda.Snapshots(map(uniform, np.random.default_rng(0).normal(8.3, 0.5, 40)))


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def battery_log(data: Path, run: str) -> pd.DataFrame:
    """A frame every five seconds, with the mean heat and any impedance since the one before."""
    log = pd.read_csv(data / "battery_cell" / f"{run}.csv")
    blocks, means = log.groupby((log.index + 4) // 5), ["heat_W", "impedance_imag_mOhm"]
    return blocks.last().assign(**blocks[means].mean())


def battery_filter(
    log: pd.DataFrame, factor: float, by_impedance: bool, seed: int = 0, gain: object = 1.0, causal: bool = True
) -> tuple[femda.Estimate, femda.Sensors]:
    """The coefficients' priors have their middles at the fitted ones times this factor, and reach four times as far."""
    problem = Battery(MPI.COMM_SELF)
    ranges = {name: femda.LogUniform(factor * h / 4, factor * h * 4) for name, h in FITTED.items()}
    problem.parameters = problem.parameters | ranges | {"gain": gain}
    sensors, columns = (
        (problem.sensors()[3], ["impedance_imag_mOhm"]) if by_impedance else (problem.sensors()[:3], SURFACE)
    )
    ensemble = femda.EnsembleFilter(problem, sensors, initial=at_rest(problem), seed=seed)
    estimate = ensemble(
        log[columns].to_numpy(), log["time_s"].to_numpy(), causal, inputs={"heat": log["heat_W"].to_numpy()}
    )
    return estimate, problem.quantities()["core [degC]"]


def battery_scores(log: pd.DataFrame, *case: object, **options: object) -> tuple[float, float]:
    """The core's RMS error, and the share of its readings in the band."""
    estimate, probe = battery_filter(log, *case, **options)
    misses = estimate.predict(probe)[:, 0] - log["core_degC"].to_numpy()
    return rms(misses), np.mean(np.abs(misses) <= 1.96 * estimate.predict_std(probe)[:, 0])


def battery(data: Path) -> None:
    log, starts = battery_log(data, "uninsulated_1"), {"doubled": 2.0, "halved": 0.5}
    found = {
        (label, start): [battery_scores(log, factor, by_impedance, seed) for seed in range(2)]
        for by_impedance, label in enumerate(["three surface thermocouples", "the impedance alone"])
        for start, factor in starts.items()
    }
    errors, shares = np.vstack(list(found.values())[: len(starts)]).T
    free = battery_scores(log, 1.0, False, gain=femda.LogUniform(0.5, 2.0))
    found["the thermocouples, with the heat's gain free too", "as fitted"] = [free]
    plain = f"{rms(log['surface_middle_degC'] - log['core_degC']):.2f}"
    rows = (
        [*labels, ", ".join(f"{error:.2f}" for error, _ in own), ", ".join(covered(share) for _, share in own)]
        for labels, own in found.items()
    )
    record("battery", [["the middle surface reading itself, without femda", "", plain, ""], *rows])
    case, result = (
        "a battery's hidden core, by the ensemble filter",
        f"{errors.min():.2f} to {errors.max():.2f} K error",
    )
    headline("battery", case, "measured", result, f"{plain} K for the surface's reading", covered(shares.mean()))


def battery_tuning(data: Path) -> None:
    for by_impedance, factor in ((own, factor) for own in (False, True) for factor in (2.0, 0.5)):
        print(f"{by_impedance=}, {factor=}:", battery_scores(battery_log(data, "uninsulated_2"), factor, by_impedance))


def tank_row(data: Path, target: int) -> list[str]:
    """Driven electrodes have contact impedances that the problem lacks, so their readings are left out."""
    tank, problem = np.load(data / "eit_tank" / "tank.npz"), Tank(MPI.COMM_SELF)
    currents, truth = tank["current_mA"], tank[f"truth_{target}"]
    readings = np.where(
        currents[:, :-1] ** 2 + currents[:, 1:] ** 2, np.nan, tank[f"target_{target}_V"] - tank["reference_V"]
    )
    given = {"source": currents.argmax(axis=1), "sink": currents.argmin(axis=1), "current": currents.max(axis=1)}
    estimate = femda.identify(problem, problem.sensors(), readings, given=given)
    pixels = np.stack(np.meshgrid(tank["x_m"], tank["y_m"]), axis=-1).reshape(-1, 2)
    within = inside(problem.space, pixels)
    points, truth = femda.sensors.points(problem.space, pixels[within]), truth.ravel()[within]
    contrast, deviation = map(points, estimate.parameters()["contrast"])
    objects, at = ((contrast < -1.1, truth == 1), (contrast > 1.1, truth == 2)), pixels[within]
    dice = (2 * np.sum(found & true) / (found.sum() + true.sum()) for found, true in objects)
    offs = (np.linalg.norm(at[found].mean(axis=0) - at[true].mean(axis=0)) / RADIUS for found, true in objects)
    return [
        f"{target}" + ", in view" * (target == 1),
        str(estimate.iterations[0]),
        ", ".join(f"{own:.2f}" for own in dice),
        ", ".join(f"{own:.3f}" for own in offs),
        covered(np.mean((np.abs(contrast) <= 1.96 * deviation)[truth == 0])),
    ]


def tank(data: Path) -> None:
    record("tank", (tank_row(data, target) for target in (1, 2)))


TIMES = np.array([100.0, 200, 400, 800, 1600, 3200, 6000])


class Aquifer(femda.Problem):
    """Drawdown over the pumping rate, at `TIMES`. The mesh has rings about the wells, out to 6 km."""

    def __init__(self, comm: MPI.Comm, wells: np.ndarray, is_uniform: bool = False) -> None:
        self._wells, middle = wells, wells.mean(axis=0)
        rings = [(middle, radius, 36) for radius in np.geomspace(40, 6000, 30)]
        rings += [(well, radius, 8) for well in wells for radius in (0.5, 1.0)]
        near = middle + np.indices((31, 31)).reshape(2, -1).T * 2.4 - 36
        near = near[
            (np.linalg.norm(near - middle, axis=1) < 37) & (scipy.spatial.distance.cdist(near, wells).min(axis=1) > 1.7)
        ]
        turns = [
            centre + radius * np.c_[np.cos(a), np.sin(a)]
            for centre, radius, count in rings
            for a in [2 * np.pi * np.arange(count) / count]
        ]
        nodes = np.vstack([wells, near, *turns])
        element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
        grid = mesh.create_mesh(
            comm, cells=scipy.spatial.Delaunay(nodes).simplices.astype(np.int64), x=nodes, e=element
        )
        self.space = space = fem.functionspace(grid, ("Lagrange", 1))
        self.parameters = {
            "transmissivity": femda.LogUniform(0.003, 0.3),
            "storativity": femda.LogUniform(0.001, 0.3),
            "pumped": list(range(len(wells))),
        } | ({} if is_uniform else {"variation": femda.RandomField(space, 0.0, 1.0, length=10.0, modes=60)})
        self._state, self._before, self._well, self._conductance = (fem.Function(space) for _ in range(4))
        self._rate, u, v = fem.Constant(grid, 1.0), ufl.TrialFunction(space), ufl.TestFunction(space)
        self._areas = fem.assemble_vector(fem.form(v * ufl.dx)).array
        left = (self._rate * u * v + self._conductance * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
        self.pde = femda.Solver(left == (self._rate * self._before + self._well) * v * ufl.dx, self._state)

    def solve(
        self, transmissivity: float, storativity: float, pumped: int, variation: fem.Function | None = None
    ) -> Iterator[fem.Function]:
        node = np.linalg.norm(self.space.tabulate_dof_coordinates()[:, :2] - self._wells[pumped], axis=1).argmin()
        self._well.x.array[:] = (np.arange(len(self._areas)) == node) / self._areas
        self._conductance.x.array[:], self._state.x.array[:] = (
            transmissivity * np.exp(variation.x.array if variation else 0),
            0,
        )
        for start, end in zip([0, *TIMES], TIMES, strict=False):
            count = 4 if start else 8
            self._rate.value = storativity * count / (end - start)
            for _ in range(count):
                self._before.x.array[:] = self._state.x.array
                self.pde()
            yield self._state


def drawdowns(data: Path) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """The wells' places; and by the pumped well's number, (times, wells), with NaN for the curves that are not used."""
    wells, table = (pd.read_csv(data / "pumping_tests" / name) for name in ("wells.csv", "drawdown.csv"))
    names, tests = wells["well"].tolist(), {}
    for (pumped, observed), curve in table.groupby(["pumped_well", "observed_well"]):
        own = tests.setdefault(names.index(pumped), np.full((len(TIMES), len(names)), np.nan))
        if pumped != observed and (pumped, observed) != ("p40", "p45"):
            curve = curve[curve["time_s"] > 0]
            own[:, names.index(observed)] = np.interp(np.log(TIMES), np.log(curve["time_s"]), curve.iloc[:, 3])
    return wells[["x_m", "y_m"]].to_numpy(), tests


def pumping(data: Path) -> None:
    """A held-out test joins the others as an experiment without readings."""
    wells, tests = drawdowns(data)
    everything = np.vstack(list(tests.values()))
    given, times = {"pumped": np.repeat(list(tests), len(TIMES))}, np.tile(TIMES, len(tests))
    rows = []
    for is_uniform in (True, False):
        problem, misses, deviations = Aquifer(MPI.COMM_SELF, wells, is_uniform), [], []
        sensors = femda.sensors.points(problem.space, wells)
        for pumped in tests:
            held = given["pumped"] == pumped
            estimate = femda.identify(
                problem, sensors, np.where(held[:, None], np.nan, everything), given=given, times=times
            )
            misses.append((estimate.predict(sensors) - everything)[held])
            deviations.append(estimate.predict_std(sensors, noise=True)[held])
        each = (percent(rms(own) / rms(test), 1) for own, test in zip(misses, tests.values(), strict=True))
        coverage = np.sum(np.abs(misses) <= 1.96 * np.array(deviations)) / np.sum(~np.isnan(everything))
        label = "uniform" if is_uniform else "a field of 60 modes"
        rows.append([label, *each, percent(rms(misses) / rms(everything), 1), covered(coverage)])
    record("pumping", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", femda.FemdaWarning)
    for part in sys.argv[2:] or ("battery", "tank", "pumping"):
        globals()[part](Path(sys.argv[1]))
