"""Random formulas over random laws, with their values by plain NumPy, for testing single rules.

The formulas draw on every operator. The laws are positive, negative, nearly of one sign or mixed.
"""

import random
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from hypothesis import strategies as st
from scipy import special

import imprel
from benchmarks.differential.formulas import random_formula
from benchmarks.differential.laws import LAWS, PRECISE, SETS
from benchmarks.differential.reference import Draft, is_well_formed
from imprel.compiler.expressions.enclosure import Program

POINTS = 600


@dataclass(frozen=True)
class Case:
    draft: Draft

    def __repr__(self):
        return self.draft.text

    @cached_property
    def problem(self):
        return imprel.parse(self.draft.text)._recipe.request("solve", None, "mc", {}).problem

    @cached_property
    def scores(self):
        """A row for each variable, out to five standard deviations."""
        spreads = np.repeat([1, 2.5], POINTS // 2)
        found = np.random.default_rng(0).standard_normal((len(self.draft.laws), POINTS)) * spreads
        return np.fmod(found, 4.9)

    @cached_property
    def cuts(self):
        pairs = zip(self.draft.laws.items(), special.ndtr(self.scores), strict=True)
        return {name: LAWS[law].cut(levels) for (name, law), levels in pairs}

    def within(self, cuts, seed=1):
        """A point of each box. A third of the coordinates are at an end of their side."""
        shares = np.random.default_rng(seed).uniform(-0.25, 1.25, (len(cuts), POINTS)).clip(0, 1)
        pairs = zip(cuts.items(), shares, strict=True)
        return {name: np.minimum(a + share * (b - a), b) for (name, (a, b)), share in pairs}

    @cached_property
    def points(self):
        return self.within(self.cuts)

    def written(self, points=None):
        """The limit state by NumPy alone."""
        return self.draft.formula.values(points or self.points) - self.draft.threshold

    def is_steady(self, points=None):
        """Where rounding cannot matter: the value stays as each input moves by 1e-12 of it."""
        points, generator = points or self.points, np.random.default_rng(2)
        exact = self.written(points)
        steady = ~(np.abs(exact) > 1e9) & ~_overflows(self.draft.formula, points)
        for _ in range(4):
            moved = {
                # Atoms and the ends of sets are held exactly, and ties with them must hold too.
                name: row * (1 + 1e-12 * generator.standard_normal(POINTS) * (row % 0.25 != 0))
                for name, row in points.items()
            }
            found = self.written(moved)
            steady &= np.isclose(found, exact, rtol=1e-7, atol=0, equal_nan=True)
        return steady

    def by_node(self, points=None):
        problem = self.problem
        names = [name for name, _ in problem.input_labels]
        return {x: (points or self.points)[y] for x, y in zip(problem.inputs, names, strict=True)}

    def computed(self, nodes, roots, points=None):
        """Nodes of a graph that grew from the model's own."""
        given = self.by_node(points)
        found = Program(nodes, list(given), roots).evaluate(list(given.values()))
        return [np.broadcast_to(each, POINTS) for each in found]


def _overflows(formula, points):
    found = np.isinf(formula.values(points))
    return reduce(np.logical_or, (_overflows(each, points) for each in formula.arguments), found)


def _case(seed, sets):
    pick = random.Random(seed)
    while True:
        laws = pick.choices(sorted(PRECISE), k=pick.randint(1, 3))
        laws += pick.choices(sorted(SETS), k=pick.choice(sets))
        names = list("vwxyz"[: len(laws)])
        formula = random_formula(pick, names, pick.randint(1, 6))
        used = {name: law for name, law in zip(names, laws, strict=True) if name in formula.names}
        if not (used and is_well_formed(formula)):
            continue
        case = Case(Draft(used, formula))
        values = case.written()
        if len(usual := values[np.abs(values) < 1e6]) > POINTS / 4:
            # A threshold among its values, so that the formula fails at some points and not at all.
            threshold = float(f"{np.quantile(usual, pick.random()):.3g}") + 1e-5
            case = Case(replace(case.draft, threshold=threshold))
            if len(case.problem.inputs) == len(used):
                return case


def cases(sets=(0, 0, 1, 2)):
    """`sets` lists the numbers of set-valued variables to choose from."""
    return st.integers(0, 2**32).map(lambda seed: _case(seed, sets))
