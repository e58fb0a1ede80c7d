"""python validation/solver_measured.py DATA [PART ...]: the solver in the loop, on a battery, a tank and an aquifer.

The parts `battery_tuning` and `tank_tuning` use the runs that were in view during the design.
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


def battery(data: Path, run: str = "uninsulated_1", seeds: int = 2) -> None:
    core, log = (log := battery_log(data, run))["core_degC"].to_numpy(), log
    print(f"{run}: the middle surface reading is off by {rms(log['surface_middle_degC'] - core):.2f} K")
    print(
        "| sensors | h starts | RMS error of the core [K] | in the band | its deviation [K] | side | top |\n"
        + "|---" * 7
        + "|"
    )
    for by_impedance, factor, seed in ((i, f, s) for i in (False, True) for f in (2.0, 0.5) for s in range(seeds)):
        estimate, probe = battery_filter(log, factor, by_impedance, seed)
        misses, deviations = estimate.predict(probe)[:, 0] - core, estimate.predict_std(probe)[:, 0]
        cells = [
            f"{rms(misses):.2f}",
            f"{np.mean(np.abs(misses) <= 1.96 * deviations):.0%}",
            f"{np.median(deviations):.2f}",
        ]
        cells += ["{:.0f} ± {:.0f}".format(*estimate.parameters(-1)[name]) for name in FITTED]
        print(f"| {'impedance' if by_impedance else 'surface'} | ×{factor} |", " | ".join(cells), "|", flush=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", femda.FemdaWarning)
        estimate, probe = battery_filter(log, 1.0, False, gain=femda.LogUniform(0.5, 2.0))
    misses, deviations = estimate.predict(probe)[:, 0] - core, estimate.predict_std(probe)[:, 0]
    print(f"With a free gain: {rms(misses):.2f} K, {np.mean(np.abs(misses) <= 1.96 * deviations):.0%} in the band;")
    print(estimate.parameters(-1), *(warning.message for warning in caught), sep="\n")


def battery_tuning(data: Path) -> None:
    battery(data, "uninsulated_2", 1)


def tank(data: Path, target: int = 2, **settings: float) -> femda.Estimate:
    """Driven electrodes have contact impedances that the problem lacks, so their readings are left out."""
    tank, problem = np.load(data / "eit_tank" / "tank.npz"), Tank(MPI.COMM_SELF, **settings)
    currents, truth = tank["current_mA"], tank[f"truth_{target}"]
    readings = np.where(
        currents[:, :-1] ** 2 + currents[:, 1:] ** 2, np.nan, tank[f"target_{target}_V"] - tank["reference_V"]
    )
    given = {"source": currents.argmax(axis=1), "sink": currents.argmin(axis=1), "current": currents.max(axis=1)}
    estimate = femda.identify(problem, sensors := problem.sensors(), readings, given=given)
    pixels = np.stack(np.meshgrid(tank["x_m"], tank["y_m"]), axis=-1).reshape(-1, 2)
    within = inside(problem.space, pixels)
    points, truth = femda.sensors.points(problem.space, pixels[within]), truth.ravel()[within]
    contrast, deviation = map(points, estimate.parameters()["contrast"])
    print(
        f"target {target}: {estimate.iterations[0]} steps; gain",
        "{:.2f} ± {:.2f};".format(*estimate.parameters()["gain"]),
        end=" ",
    )
    print(f"misfit {1e3 * rms(estimate.predict(sensors) - readings):.1f} mV; zero lies in the band in", end=" ")
    print(f"{np.mean((np.abs(contrast) <= 1.96 * deviation)[truth == 0]):.0%} of the water")
    for label, found, true in (("resistive", contrast < -1.1, truth == 1), ("conductive", contrast > 1.1, truth == 2)):
        off = np.linalg.norm(pixels[within][found].mean(axis=0) - pixels[within][true].mean(axis=0)) / RADIUS
        dice = 2 * np.sum(found & true) / (found.sum() + true.sum())
        print(f"  {label}: Dice {dice:.2f}, centroid off by {off:.3f} radii")
    return estimate


def tank_tuning(data: Path) -> None:
    tank(data, 1)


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
        each = ", ".join(f"{rms(own) / rms(test):.1%}" for own, test in zip(misses, tests.values(), strict=True))
        coverage = np.sum(np.abs(misses) <= 1.96 * np.array(deviations)) / np.sum(~np.isnan(everything))
        label, pooled = "uniform" if is_uniform else "a field", rms(misses) / rms(everything)
        print(f"{label}: {each}; pooled {pooled:.1%}, in the band {coverage:.0%}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", femda.FemdaWarning)
    for part in sys.argv[2:] or ("battery", "tank", "pumping"):
        globals()[part](Path(sys.argv[1]))
