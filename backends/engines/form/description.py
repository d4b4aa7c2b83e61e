"""A design point in the model's own terms."""

from collections.abc import Mapping

import numpy as np

from imprel.backends.core.boxes import GUIDE, Boxes
from imprel.backends.core.problem import Instance
from imprel.backends.core.result import DesignPoint
from imprel.backends.core.runs import run_points
from imprel.backends.engines.form.design_points import Point
from imprel.backends.engines.form.laplace import Whitened
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.enclosure import Program
from imprel.compiler.expressions.operations import Op
from imprel.compiler.model import Characteristic, ModelIR

_GRID, _PASSES = 17, 4
_STEP = 1e-4
# The picture reaches this many scores beyond the design point and the medians.
_MARGIN, _PIXELS = 2.0, 41


def _worst_corner(point: Point) -> tuple[Floats, list[str | None]]:
    """The point of the design point's box that decides it, and where on each side that is."""
    instance, end = point.mode.instance, point.mode.part.side.end
    problem, sides = instance.problem, instance.boxes(point.normals[:, None]).sides
    low, high = np.clip([[np.ravel(each[at])[0] for each in sides] for at in (0, 1)], -1e100, 1e100)
    ways = np.array([way or 0 for way in problem.range.directions]) * end
    values = np.where(ways > 0, low, np.where(ways < 0, high, low / 2 + high / 2))
    for pass_ in range(_PASSES):
        for at in np.flatnonzero((low < high) & (ways == 0)).tolist():
            reach = (high[at] - low[at]) / 8 ** max(pass_ - 1, 0)
            trials = np.repeat(values[:, None], _GRID, axis=1)
            trials[at] = np.linspace(
                max(values[at] - reach, low[at]), min(values[at] + reach, high[at]), _GRID
            )
            margins = end * run_points(problem, trials, point.mode.budget)
            values[at] = trials[at, np.nan_to_num(margins, nan=-np.inf).argmin()]
    places = [
        None if a == b else "low" if x == a else "high" if x == b else "inside"
        for a, b, x in zip(low, high, values, strict=True)
    ]
    return values, places


def _alphas(point: Point) -> dict[int, float]:
    """The unit gradient in the variables' own scores, which a copula leaves with its sign."""
    instance, size = point.mode.instance, len(point.normals)
    inward = point.directions[0] if len(point.directions) == 1 else point.normals
    scores = instance.scores(point.normals[:, None] + _STEP * np.eye(size, size + 1))
    if not (indices := [index for index in instance.problem.variables if index in scores]):
        return {}
    jacobian = np.array([scores[index][:-1] - scores[index][-1] for index in indices]) / _STEP
    if isinstance(instance, Whitened):
        # Each score counts by its spread in the posterior.
        jacobian /= np.linalg.norm(jacobian, axis=1, keepdims=True)
    slopes = np.linalg.lstsq(jacobian.T, -inward, rcond=1e-6)[0]
    return dict(zip(indices, (slopes / (np.linalg.norm(slopes) or 1) + 0.0).tolist(), strict=True))


def _shown_name(model: ModelIR, index: int) -> str:
    """A conditional law that draws one score goes by its own name."""
    variable = model.variables[index]
    return variable.name.removesuffix(".score") if variable.helper else variable.name


def _factor(
    own: list[Characteristic], value: float, alpha: float, instance: Instance
) -> float | None:
    """Characteristic over design value for a resistance, and the reverse for a load."""
    chosen = (min if alpha > 0 else max)(own, key=lambda each: each.level)
    model = instance.problem.model
    (op, _, index), ranges = model.graph.nodes[chosen.node], model.argument_ranges(instance.fixed)
    # A quantile that no formula gives is a variable which draws nothing.
    law = model.variables[int(index)].law if op is Op.VARIABLE else None
    known = (law.bind(ranges).support() if law else ranges(chosen.node))[alpha <= 0]
    if not known * value > 0:
        return None
    return known / value if alpha > 0 else value / known


def described(point: Point, share: float, whole: Instance) -> DesignPoint:
    problem = point.mode.instance.problem
    model, (corner, places) = problem.model, _worst_corner(point)
    helpers = {at for at, index in enumerate(problem.variables) if model.variables[index].helper}
    names = [name for name, _ in problem.input_labels]
    values = {
        names[at]: float(corner[at]) for at in range(len(problem.variables)) if at not in helpers
    }
    known = dict(zip(problem.inputs, corner, strict=True))
    for each in model.derived:
        ops = {node: model.graph.nodes[node].op for node in model.graph.reachable([each.node])}
        leaves = [node for node, op in ops.items() if op in (Op.VARIABLE, Op.PARAMETER)]
        if Op.EXTERN not in ops.values() and known.keys() >= set(leaves):
            program = Program(model.graph.nodes, leaves, [each.node])
            values[each.name] = float(program.evaluate([np.array(known[x]) for x in leaves])[0])
    alpha = {_shown_name(model, index): value for index, value in _alphas(point).items()}
    by_name: dict[str, list[Characteristic]] = {}
    for characteristic in model.characteristics:
        by_name.setdefault(characteristic.name, []).append(characteristic)
    factors = {
        name: factor
        for name, own in by_name.items()
        if name in values and name in alpha
        if (factor := _factor(own, values[name], alpha[name], whole))
    }
    ends = {name: place for name, place in zip(names, places, strict=True) if place}
    return DesignPoint(point.beta, share, values, alpha, ends, factors)


def plane_through(point: Point, whole: Instance) -> Mapping[str, object] | None:
    """Where it fails, along its two leading variables, with the others at their design values."""
    problem, side = whole.problem, point.mode.part.side
    alphas, normals = _alphas(point), np.zeros((whole.dimension, 1))
    normals[point.mode.rows, 0] = point.normals
    scores = whole.scores(normals)
    others = [index for index in problem.variables if index in scores and index not in alphas]
    leading = [*sorted(alphas, key=lambda index: -abs(alphas[index])), *others][:2]
    if len(leading) < 2:
        return None
    centre = [float(scores[index][0]) for index in leading]
    lines = [np.linspace(min(x, 0) - _MARGIN, max(x, 0) + _MARGIN, _PIXELS) for x in centre]
    grid = {index: np.repeat(row, _PIXELS**2) for index, row in scores.items()}
    grid |= dict(zip(leading, (each.ravel() for each in np.meshgrid(*lines)), strict=True))
    found = problem.range.extremes(Boxes(whole.sides(grid), _PIXELS**2), side.end, GUIDE)
    margins = np.clip(found.margin, -1e100, 1e100).reshape(_PIXELS, _PIXELS)
    typical = float(np.median(np.abs(margins))) or 1.0
    return {
        "variables": [_shown_name(problem.model, index) for index in leading],
        "point": centre,
        "ends": [[float(each[0]), float(each[-1])] for each in lines],
        "margins": np.round(np.arcsinh(margins / typical), 3).tolist(),
    }
