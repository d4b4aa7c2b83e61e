"""Finds narrow failure regions near discontinuities, which sampling and gradient search both miss.

A formula can change abruptly where a denominator, a condition, or the argument of `abs`, a root or
a power passes through zero, and on a focal element of little mass. Each such switching surface is
found by bisection and tried, and so are the places where two or three of them meet.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import special

from imprel.backends.core.event import Event, Margins
from imprel.backends.core.problem import Instance
from imprel.backends.engines.importance.design_points import explained_by
from imprel.compiler.arrays import Floats, Indices
from imprel.compiler.expressions.enclosure import Program
from imprel.compiler.expressions.graph import GraphBuilder, NodeId
from imprel.compiler.expressions.operations import Op

# At each point, a number that is zero on a surface or in a region, and grows away from it.
Guide: TypeAlias = Callable[[Floats], Floats]

# Samples on either side of each one, and the halvings that bring a pair to within 1e-11.
_PAIRS = 24
_HALVINGS = 40
# A call with fewer takes hardly less time.
_POINTS_A_CALL = 800
# In standard deviations: wide samples find a region that is thicker than this.
_BESIDE = 0.5
# A survey's first level is sure to draw a focal element that is heavier than this.
_LIGHT = 0.02
# Up to so many surfaces are tried in every pair and triple, and more only with their neighbours.
_FEW_SURFACES = 5
# For the places where they meet: the starts for each, Newton's steps, and the points of one step.
_STARTS, _NEWTON_STEPS, _POINTS_A_STEP = 32, 7, 2**14
_AT_ZERO = frozenset({Op.ABS, Op.SIGN, Op.SQRT, Op.LOG, Op.LOG10, Op.POWER, Op.HYPOT})


class GuidedEvent(Event):
    """The same failures, with margins that lead to where a guide is zero."""

    def __init__(self, event: Event, guide: Guide) -> None:
        super().__init__(event.instance, event.side, event.budget)
        self._guide = guide

    def judge(self, normals: Floats, sign_only: bool = False) -> Margins:
        judged = super().judge(normals, sign_only=True)
        distances = np.nan_to_num(np.abs(self._guide(normals)), nan=np.inf, posinf=np.inf)
        return replace(judged, margins=np.where(judged.margins <= 0, -1.0, distances + 1e-300))


def guides(
    event: Event, centres: Floats, generator: np.random.Generator
) -> list[tuple[Guide, Floats]]:
    """For each surface that makes failures which the design points do not explain, with those."""
    surfaces = None if event.instance.problem.externs else _Surfaces(event.instance)
    if not (surfaces and surfaces.count):
        return []
    sample = generator.standard_normal((event.dimension, 512)) * np.repeat([1.0, 2.5], 256)
    points, normals, owners = _on_surfaces(surfaces, sample)
    fails = event.fails(points)
    failing = np.flatnonzero(fails)
    # Any surface crosses broad regions by chance. It makes failures only by a jump or a thin band.
    jumps = ~np.roll(fails, len(fails) // 2)[failing]
    beside = (points[:, failing] + step * normals[:, failing] for step in (-_BESIDE, _BESIDE))
    failing = failing[jumps | ~np.logical_or(*map(event.fails, beside))]
    if centres.size:
        failing = failing[~explained_by(event, centres, points[:, failing])]
    failing = failing[np.argsort(np.linalg.norm(points[:, failing], axis=0))]
    found: list[tuple[Guide, Floats]] = [
        (partial(surfaces.one, index), points[:, failing[owners[failing] == index]])
        for index in dict.fromkeys(owners[failing].tolist())
    ]
    return found + _meetings(event, surfaces, np.unique(owners).tolist(), centres, sample)


def _meetings(
    event: Event, surfaces: "_Surfaces", crossed: list[int], centres: Floats, sample: Floats
) -> list[tuple[Guide, Floats]]:
    """The same for each few of the surfaces that samples have `crossed`, where they meet."""
    if len(crossed) <= _FEW_SURFACES:
        sizes = range(2, min(len(crossed), event.dimension) + 1)
        sets = [each for size in sizes for each in itertools.combinations(crossed, size)]
    else:
        # Conditions that act together are mostly written together.
        runs = (tuple(crossed[at : at + size]) for size in (2, 3) for at in range(len(crossed) - 1))
        sets = list(dict.fromkeys(runs))
    if not (sets := sets[: _POINTS_A_STEP // _STARTS // (event.dimension + 1)]):
        return []
    # A shorter set repeats its first surface.
    size, owners = max(map(len, sets)), np.repeat(np.arange(len(sets)), _STARTS)
    chosen = np.array([each + each[:1] * (size - len(each)) for each in sets])[owners]
    starts = np.tile(sample[:, :: sample.shape[1] // _STARTS], len(sets))
    points, slopes = _projected(surfaces, chosen, starts)
    lengths = np.linalg.norm(slopes, axis=2).clip(1e-300)
    narrow = event.fails(points)
    for step in (-_BESIDE, _BESIDE) if narrow.any() else ():
        across = (slopes / lengths[:, :, None]).sum(axis=1).T
        narrow[narrow] = ~event.fails((points + step * across)[:, narrow])
    failing = np.flatnonzero(narrow)
    if centres.size:
        failing = failing[~explained_by(event, centres, points[:, failing])]
    failing = failing[np.argsort(np.linalg.norm(points[:, failing], axis=0))]
    groups = (failing[owners[failing] == at] for at in dict.fromkeys(owners[failing].tolist()))
    return [(partial(surfaces.distance, chosen[x[0]], lengths[x[0]]), points[:, x]) for x in groups]


def _projected(surfaces: "_Surfaces", chosen: Indices, points: Floats) -> tuple[Floats, Floats]:
    """Each point, moved by Newton's method onto the surfaces in its row, and their slopes there."""
    dimension, count = points.shape
    offsets = 1e-4 * np.eye(dimension, dimension + 1)
    for _ in range(_NEWTON_STEPS):
        rows = surfaces((points[:, :, None] + offsets[:, None, :]).reshape(dimension, -1))
        own = rows.reshape(len(rows), count, -1)[chosen, np.arange(count)[:, None]]
        own = np.nan_to_num(own).clip(-1e100, 1e100)
        slopes = (own[:, :, :-1] - own[:, :, -1:]) / 1e-4
        lengths = np.linalg.norm(slopes, axis=2, keepdims=True).clip(1e-100)
        # Parallel surfaces, such as the two edges of a window, give the point between them.
        steps = (np.linalg.pinv(slopes / lengths, 1e-3) @ (own[:, :, -1:] / lengths))[:, :, 0].T
        points = points - steps * 3 / np.maximum(np.linalg.norm(steps, axis=0), 3)
    return points, slopes


class _Surfaces:
    def __init__(self, instance: Instance) -> None:
        problem = instance.problem
        builder = GraphBuilder(problem.model.graph)
        nodes = _surface_nodes(builder, problem.quantity.node)
        self._instance = instance
        self._surfaces = Program(builder.nodes, problem.inputs, nodes)
        self._elements = _light_elements(instance)
        self.count = len(nodes) + len(self._elements)

    def __call__(self, normals: Floats) -> Floats:
        """A row for each surface, which changes sign on it."""
        rows = self._at_middles(self._surfaces, normals)
        scores = self._instance.scores(normals) if self._elements else {}
        return np.array(rows + [scores[index] - middle for index, middle in self._elements])

    def one(self, index: int, normals: Floats) -> Floats:
        return self(normals)[index]

    def distance(self, indices: Indices, slopes: Floats, normals: Floats) -> Floats:
        """From where some of them meet, in about standard deviations."""
        with np.errstate(all="ignore"):
            return np.linalg.norm(self(normals)[indices] / slopes[:, None], axis=0)

    def _at_middles(self, program: Program, normals: Floats) -> list[Floats]:
        with np.errstate(invalid="ignore"):
            middles = [low / 2 + high / 2 for low, high in self._instance.boxes(normals).sides]
        return [np.broadcast_to(row, normals.shape[1]) for row in program.evaluate(middles)]


def _surface_nodes(builder: GraphBuilder, root: NodeId) -> list[NodeId]:
    found: list[NodeId] = []
    for node in builder.reachable([root]):
        op, arguments, _ = builder.nodes[node]
        if op in _AT_ZERO:
            found += arguments
        elif op is Op.DIVIDE:
            found.append(arguments[1])
        elif op is Op.TAN:
            found.append(builder.apply(Op.COS, *arguments))
        elif op in (Op.LESS, Op.LESS_EQUAL):
            found.append(builder.apply(Op.SUBTRACT, *arguments))
    return [node for node in dict.fromkeys(found) if builder.value_of(node) is None]


def _light_elements(instance: Instance) -> list[tuple[int, float]]:
    """The variable and the middle score of each light focal element, the lightest first."""
    problem = instance.problem
    found = []
    for index, law in zip(problem.variables, instance.laws, strict=True):
        if not problem.model.variables[index].law.ordered:
            steps = law.steps()
            masses, middles = np.diff(special.ndtr(steps)), (steps[1:] + steps[:-1]) / 2
            found += [(each, index, float(at)) for each, at in zip(masses, middles, strict=True)]
    return [(index, middle) for mass, index, middle in sorted(found) if mass < _LIGHT]


def _on_surfaces(surfaces: _Surfaces, sample: Floats) -> tuple[Floats, Floats, Indices]:
    """Points on either side of each surface that samples straddle, the way across, its index."""
    below, above, owners = [], [], []
    for index, row in enumerate(surfaces(sample)):
        sides = [np.flatnonzero(row < 0), np.flatnonzero(row >= 0)]
        if all(map(len, sides)):
            picks = [each[np.linspace(0, len(each) - 1, _PAIRS).astype(int)] for each in sides]
            below += picks[0].tolist()
            above += picks[1].tolist()
            owners += [index] * _PAIRS
    low, high = sample[:, below], sample[:, above]
    across = (high - low) / np.linalg.norm(high - low, axis=0)
    if owners:
        low, high = _closed_in(surfaces, np.array(owners), low, high)
    return np.hstack([low, high]), np.hstack([across, across]), np.array(owners * 2, dtype=np.intp)


def _closed_in(
    surfaces: _Surfaces, owners: Indices, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """Each pair, brought together at its surface. Few pairs are halved several times a call."""
    halvings = max(int(math.log2(_POINTS_A_CALL / len(owners))), 1)
    shares, pairs = np.linspace(0, 1, 2**halvings + 1)[:, None], np.arange(len(owners))
    for _ in range(math.ceil(_HALVINGS / halvings)):
        points = (1 - shares) * low[:, None] + shares * high[:, None]
        rows = surfaces(points[:, 1:-1].reshape(len(low), -1))
        under = rows.reshape(len(rows), -1, len(owners))[owners, :, pairs] < 0
        last = np.logical_and.accumulate(under, axis=1).sum(axis=1)
        low, high = points[:, last, pairs], points[:, last + 1, pairs]
    return low, high
