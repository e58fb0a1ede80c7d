"""Small harmonic problems, and their states by a dense solve."""

import numpy as np
import ufl
from dolfinx import fem, mesh

import femda

SIZE = np.array([5.0, 3.7])


class Hall(femda.Problem):
    """Sound in a rectangle with hard walls, whose band holds eleven modes. The damping is in proportion to the mass."""

    parameters = {"frequency": (20.0, 125.0), "x": (0.3, 4.7), "y": (0.3, 3.4)}
    fields, length_unit = {"pressure": "Pa"}, "m"

    def __init__(self, comm, microphones=10, damping=6.0):
        real = fem.functionspace(mesh.create_rectangle(comm, [(0, 0), SIZE], (12, 9)), ("Lagrange", 2))
        p, q, self.place = ufl.TrialFunction(real), ufl.TestFunction(real), fem.Constant(real.mesh, (1.0, 1.0))
        away, inertia = ufl.SpatialCoordinate(real.mesh) - self.place, p * q / 343.0**2 * ufl.dx
        self.solver = femda.HarmonicSolver(
            stiffness=ufl.dot(ufl.grad(p), ufl.grad(q)) * ufl.dx,
            mass=inertia,
            damping=fem.Constant(real.mesh, damping) * inertia,
            load=ufl.exp(-ufl.dot(away, away) / (2 * 0.25**2)) / (2 * np.pi * 0.25**2) * q * ufl.dx(degree=6),
        )
        self.space = self.solver.space
        places = np.random.default_rng(0).uniform(0.2, SIZE - 0.2, (microphones, 2))
        self.sensors = femda.sensors.points(self.space, places, names=[f"M{k}" for k in range(microphones)])

    def solve(self, frequency, x, y):
        self.place.value = x, y
        return self.solver(frequency)


def in_hall(places, frequencies, source, speed=343.0, damping=6.0):
    """By the sum of its cosines: (lines, places)."""
    orders = np.indices((24, 18)).reshape(2, -1).T
    numbers = np.pi * orders / SIZE
    squares, norms = (numbers**2).sum(axis=1), np.prod(np.where(orders, 2, 1) / SIZE, axis=1)
    omega = 2 * np.pi * np.asarray(frequencies)[:, None]
    loads = np.cos(np.asarray(source)[..., None, :] * numbers).prod(axis=-1) * np.exp(-squares * 0.25**2 / 2) * norms
    return (
        loads
        / (squares + (1j * omega * damping - omega**2) / speed**2)
        @ np.cos(places[:, None] * numbers).prod(axis=2).T
    )


def resonances(speed=343.0):
    return speed / 2 * np.linalg.norm(np.indices((5, 4)).reshape(2, -1).T / SIZE, axis=1)


class Rod(femda.Problem):
    """Held at one end and shaken at the other. Waves travel at 1,000 m/s, and the loss factor is hysteretic."""

    parameters = {"frequency": (20.0, 2000.0)}
    fields, length_unit = {"displacement": "m"}, "m"

    def __init__(self, comm, loss=0.01):
        real = fem.functionspace(mesh.create_unit_interval(comm, 40), ("Lagrange", 3))
        u, v, self.loss, self.rate = ufl.TrialFunction(real), ufl.TestFunction(real), loss, fem.Constant(real.mesh, 0.0)
        held = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(real, lambda x: np.isclose(x[0], 0)), real)
        stiffness = 1e6 * u.dx(0) * v.dx(0) * ufl.dx
        self.solver = femda.HarmonicSolver(stiffness, u * v * ufl.dx, self.rate * stiffness, v * ufl.ds, [held])
        self.space = self.solver.space
        self.sensors = femda.sensors.points(self.space, [0.23, 0.52, 0.68, 0.93], names=list("ABCD"))

    def solve(self, frequency):
        self.rate.value = self.loss / (2 * np.pi * frequency)
        return self.solver(frequency)


def in_rod(places, frequencies, loss=0.01, speed=1000.0):
    modulus = speed**2 * (1 + 1j * loss)
    numbers = 2 * np.pi * np.asarray(frequencies)[:, None] / np.sqrt(modulus)
    return np.sin(numbers * np.ravel(places)) / (modulus * numbers * np.cos(numbers))


def noise(rng, like, size):
    """In proportion to the root mean square of all."""
    return size * np.sqrt(np.mean(np.abs(like) ** 2) / 2) * (rng.standard_normal((*like.shape, 2)) @ [1, 1j])


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)
