"""One frame of a frozen estimator, and one step of a frozen filter, as parts of an ONNX graph.

They mirror `inference/analysis/frozen.py` and `serial.py`. ONNX has no linear solve, so gaps and outliers are swept out
of the readings' precision W one at a time, by updates of rank one. Values are less those that the prior expects, and
masks are 1 for a reading that is used, and else 0.
"""

from typing import NamedTuple

import numpy as np

from ...estimators.twin import Static, Step
from ...inference.analysis.kalman import INFLATIONS, SURPRISE
from ...inference.analysis.serial import surprising
from .graph import Graph, Value

_TINY = 1e-300


class Result(NamedTuple):
    mean: Value
    variance: Value
    squares: Value  # χ² of the readings that were used
    used: Value


class _Swept(NamedTuple):
    """Arrays have an axis for the prior's components first."""

    used: Value
    products: Value  # of the values with the table, as if the other readings had never been
    rows: Value  # what each sweep took off the table is the outer product of one of these
    logs: Value  # the sum of the pivots' logarithms


def _swept(
    table: Value,
    least: Value,
    values: Value,
    given: Value,
    limit: float,
    rooms: np.ndarray,
    shape: tuple[int, int, int],
) -> _Swept:
    """The table has this shape, and starts with W. The first component tells the outliers: the worst first, while its
    score is beyond the limit, and there is room. `least` bounds the pivots."""
    graph, (count, m, width) = table.graph, shape
    places, spare = np.arange(m), graph.value(rooms.astype(float)).take(given.sum().astype(np.int64))
    diagonal = table.take(0).reshape(-1).take(places * (width + 1))

    def products(used: Value, rows: Value | None) -> Value:
        found = (own := values * used) @ table
        return found if rows is None else found - own @ rows.columns(0, m).transpose(0, 2, 1) @ rows

    def urgency(found: Value, diagonal: Value, used: Value, waiting: Value) -> Value:
        weighted = found.take(0).reshape(-1).columns(0, m)
        scores = weighted * weighted / diagonal.apply("Max", least.take(0)) * used
        has_room = given.sum() - used.sum() < spare
        return (waiting > 0.5).where(np.inf, has_room.where(scores, 0.0))

    def sweep(_: Value, used: Value, waiting: Value, rows: Value, logs: Value, diagonal: Value, *last: Value) -> tuple:
        j = last[0].argmax().reshape(1)
        row = table.take(j, 1) - rows.take(j, 2).transpose(0, 2, 1) @ rows
        pivot = row.take(j, 2).apply("Max", least.take(j, 1).reshape(-1, 1, 1))
        others, row = (~j.apply("Equal", places)).astype(float), row / pivot.apply("Sqrt")
        used, waiting, rows = used * others, waiting * others, rows.apply("Concat", row, axis=1)
        diagonal = diagonal - (first := row.take(0).reshape(-1).columns(0, m)) * first
        scores = urgency(found := products(used, rows), diagonal, used, waiting)
        return scores.max() > limit**2, used, waiting, rows, logs + pivot.apply("Log"), diagonal, scores, found

    scores = urgency(found := products(given, None), diagonal, given, waiting := 1.0 - given)
    start = given, waiting, np.zeros((count, 1, width)), np.zeros((count, 1, 1)), diagonal, scores, found
    used, _, rows, logs, _, _, found = graph.loop(m, scores.max() > limit**2, start, sweep)
    return _Swept(used, found, rows, logs)


def frame(graph: Graph, static: Static, values: Value, given: Value) -> Result:
    analysis, each, (count, r, _) = static.analysis, static.analysis.components, static.reaches.shape
    m, reaches = len(analysis.model), graph.value(static.reaches)
    table = np.zeros((count, m, m + r))
    for block, own in zip(table, each, strict=True):
        block[:, :m], block[:, m : m + own.low.shape[1]] = own.precision, own.low
    values, least = values - np.array([[own.mean] for own in each]), graph.value([own.least for own in each])
    found = _swept(graph.value(table), least, values, given, analysis.limit, analysis.rooms, (count, m, m + r))
    squares = (found.products.columns(0, m) * values * found.used).sum(2)
    means = found.products.columns(m, m + r) @ reaches + static.centres[:, None]

    def with_gaps() -> list[Value]:
        errors = found.rows.columns(m, m + r) @ reaches
        return [(errors * errors).sum(1)]

    (unread,) = graph.branch(found.used.sum() < float(m), with_gaps, [np.zeros((1, 1, 1))])
    variances = unread + static.variances[:, None]
    if count == 1:
        return Result(means.reshape(-1), variances.reshape(-1), squares.sum(), found.used)
    logs = analysis.log_chances - np.array([own.log_determinant for own in each]) / 2
    weights = (logs[:, None, None] - (squares + found.logs) * 0.5).apply("Softmax", axis=0)
    arms = means - (mean := (weights * means).sum(0))
    variance = (weights * (variances + arms * arms)).sum(0)
    return Result(mean.reshape(-1), variance.reshape(-1), (weights * squares).sum(), found.used)


def _inverted(stack: Value, m: int) -> tuple[Value, Value]:
    """The inverses of positive matrices, and their log determinants, by the sweep operator."""
    graph, unit = stack.graph, stack.graph.value(np.eye(m))

    def sweep(j: Value, stack: Value, logs: Value) -> tuple:
        row, own = stack.take(j := j.reshape(1), 1), unit.take(j)
        pivot, others = row.take(j, 2).apply("Max", _TINY), 1.0 - own
        row = row * others - own
        stack = stack * others * others.transpose() - row.transpose(0, 2, 1) * (row / pivot)
        return True, stack, logs + pivot.apply("Log")

    stack, logs = graph.loop(m, True, [stack, 0.0 * stack.columns(0, 1).sum(1)], sweep)
    return stack * -1.0, logs


def state_size(step: Step) -> int:
    """Whether it has begun, the mean, the covariance, and the inputs as they stand. All are 0 at the start."""
    system = step.filter.system
    return 1 + system.size * (system.size + 1) + len(system.dynamics.input_mean)


def filtered(
    graph: Graph, step: Step, state: Value, values: Value, given: Value, inputs: Value | None
) -> tuple[Value, Result]:
    kalman, system = step.filter.kalman, step.filter.system
    (m, d), dynamics, design = system.rows.shape, system.dynamics, graph.value(system.rows)
    (move,), _, (push,), (forcing,) = kalman.transition(step.ticks)
    has_begun, end, noise = state.columns(0, 1) > 0.5, 1 + d * (d + 1), graph.value(step.noise)
    mean, held = move @ state.columns(1, 1 + d) + push[:, 0], []
    if inputs is not None:
        standard = (inputs - dynamics.input_mean) / dynamics.input_size
        held = [(inputs.apply("Abs") < np.inf).where(standard, state.columns(end, state_size(step)))]
        mean = mean + push[:, 1:] @ held[0]
    covariance = move @ state.columns(1 + d, end).reshape(d, d) @ move.T + forcing
    mean, covariance = has_begun.where(mean, 0.0), has_begun.where(covariance, kalman.start.covariance[0])
    innovation = (values / step.floor - design @ mean).reshape(1, 1, m)
    spread = design @ covariance @ design.transpose() + noise

    def precision(spreads: Value, used: Value) -> tuple[Value, Value, Value]:
        """Of the innovations that are used; its log determinant, and their χ²."""
        both = used * used.reshape(m, 1)
        inverses, logs = _inverted((spreads * both + np.eye(m) * (1.0 - used)).reshape(-1, m, m), m)
        return inverses * both, logs, ((innovation * used) @ inverses * (innovation * used)).sum(2)

    def looked_into() -> list[Value]:
        wide = precision(spread + system.rows @ step.filter.forgotten @ system.rows.T, given)[0]
        least = graph.value(np.full((1, m), _TINY))
        used = _swept(wide, least, innovation, given, step.filter.limit or 0, step.rooms, (1, m, m)).used
        jump = graph.value(system.rows @ kalman.jump[0] @ system.rows.T)
        inverses, logs, squares = precision(spread + jump * INFLATIONS[:, None, None], used)
        costs = (squares + logs).reshape(-1) + 2 * SURPRISE * (INFLATIONS > 0)
        is_far = squares.take(0).sum() > used.sum() + 2 * SURPRISE
        best = (costs * -1.0).argmax() * is_far.astype(np.int64)
        wider = covariance + graph.value(INFLATIONS).take(best) * kalman.jump[0]
        return [used, wider, inverses.take(best), squares.take(best).sum()]

    if step.is_robust:
        used, covariance, inverse, squares = looked_into()
    else:
        inverses, _, squares = precision(spread, given)
        limit = graph.value(surprising(np.arange(m + 1.0))).take(given.sum().astype(np.int64))
        usual = given, covariance, inverses.take(0), squares.sum()
        used, covariance, inverse, squares = graph.branch(squares.sum() > limit, looked_into, usual)
    gain = (across := covariance @ design.transpose()) @ inverse
    mean, covariance = mean + gain @ (innovation.reshape(m) * used), covariance - gain @ across.transpose()
    covariance = covariance - (covariance @ design.transpose() - gain @ noise) @ gain.transpose()  # Joseph's form
    covariance, reach = (covariance + covariance.transpose()) * 0.5, graph.value(step.reach)
    variance = (covariance @ reach * reach).sum(0).reshape(-1).apply("Max", 0.0) + step.variances
    state = graph.node("Concat", np.ones(1), mean, covariance.reshape(-1), *held, axis=0)
    return state, Result(mean @ reach + step.centre, variance, squares, used)
