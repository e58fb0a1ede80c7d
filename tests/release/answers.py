"""What the forms with a fixed `regularization` answer. Run as a script, it prints that for a new release."""

import femda

# isort: split
import json
import warnings

import numpy as np
from dolfinx import fem

from support import bumps, grid, interpolated, square


def answers():
    space = square(9, ("Lagrange", 2))
    corner = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(space, lambda x: x[0] + x[1] < 0.05), space)
    sensors = femda.sensors.points(space, grid(4)) + femda.sensors.boxes(space, grid(3), 0.1)
    observation = femda.ObservationSpace(sensors, femda.h1(space, 0.2, bcs=[corner]))
    probes = femda.sensors.points(space, [(0.07, 0.9), (0.5, 0.45), (0.81, 0.2)])
    snapshots = femda.Snapshots(bumps(space, 30, seed=0))
    plain, centred = (femda.pod(snapshots, femda.l2(space), n=5, centre=centre) for centre in (False, True))
    steps = femda.Snapshots(interpolated(space, lambda x, at=at: x[0] > at) for at in (0.21, 0.43, 0.71))

    readings = np.array([sensors(state) for state in bumps(space, 2, seed=1)]) + 0.01 * np.sin(7.0 * np.arange(25))
    readings[1, 3] = np.nan
    stepped, sigma = readings + 0.8 * sensors(steps[1]), np.linspace(0.005, 0.02, 25)
    wild = readings + 2.0 * (np.arange(25) == 9)
    gain, bent = femda.noise.Gain(0.1, 0.02), femda.noise.Custom(lambda y: y + 0.1 * y**2)
    cases = {
        "pbdw": (femda.PBDW, plain, {}, readings),
        "centred": (femda.PBDW, centred, {}, readings),
        "sigma": (femda.PBDW, plain, {"sigma": sigma}, readings),
        "bounds": (femda.PBDW, plain, {"bounds": True}, 1.4 * readings),
        "robust": (femda.PBDW, plain, {"robust": True}, wild),
        "gain": (femda.BPBDW, plain, {"noise": gain}, readings),
        "one step": (femda.BPBDW, plain, {"noise": gain, "corrections": 1}, readings),
        "nonlinear": (femda.BPBDW, plain, {"noise": bent}, readings),
        "joint": (femda.SPBDW, plain, {"slow": steps}, stepped),
        "paper": (femda.SPBDW, plain, {"slow": steps, "search": "paper", "jumps": 1}, stepped),
    }
    found = {"representer": probes(observation[5]).tolist()}
    for name, (method, background, options, values) in cases.items():
        for xi in (0, 2.0, np.inf):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", femda.FemdaWarning)
                estimator = method(background, observation, regularization=xi, **options)
                estimate = estimator(values)
            numbers = [
                estimator.beta,
                estimate.coefficients,
                [probes(field) for field in estimate.fields()],
                estimate.predict_std(probes),
                probes(estimate.std(1)),
                estimate.leave_one_out()[:, :3],
            ]
            found[f"{name}, {xi}"] = np.concatenate([np.ravel(part) for part in numbers]).tolist()
    return found


if __name__ == "__main__":
    rows = [f' "{name}": {json.dumps([float(f"{x:.10g}") for x in row])}' for name, row in answers().items()]
    print("{\n" + ",\n".join(rows) + "\n}")
