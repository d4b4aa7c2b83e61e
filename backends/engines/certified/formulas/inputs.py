"""The variables and parameters of a problem as terms in independent standard normal scores."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial

import numpy as np

from imprel.backends.core.problem import Problem
from imprel.backends.engines.certified.formulas.algebra import Algebra
from imprel.backends.engines.certified.formulas.box_ends import BoxEnds
from imprel.backends.engines.certified.formulas.terms import Term
from imprel.backends.engines.certified.marginals.curves import LawEnd
from imprel.backends.engines.certified.marginals.envelopes import end_of
from imprel.compiler.arrays import Ends, Floats
from imprel.compiler.copulas.elliptical import Elliptical
from imprel.compiler.expressions.enclosure import constant_range
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.expressions.operations import Op
from imprel.compiler.laws import rounding
from imprel.compiler.laws.base import ArgumentRanges, RandomSet, form_of
from imprel.compiler.laws.distributions import LocationScale
from imprel.compiler.laws.envelopes import LocationScaleHull
from imprel.compiler.laws.families.normal import Lognormal
from imprel.compiler.laws.standards import Normal
from imprel.compiler.model import Dependence, ModelIR


@dataclass(frozen=True, eq=False)
class Setting:
    """The value, or the range, of each searched parameter."""

    model: ModelIR
    ranges: Mapping[int, Ends]

    def ends(self, index: int) -> Ends:
        return self.ranges.get(index) or self.model.parameters[index].ends()

    @cached_property
    def arguments(self) -> ArgumentRanges:
        return partial(constant_range, self.model.graph.nodes, parameter_ends=self.ends)


def has_atoms(problem: Problem) -> bool:
    laws = (problem.model.variables[index].law for index in problem.variables)
    return not problem.dimension or any(not each.has_density for each in laws)


def input_terms(algebra: Algebra, problem: Problem, setting: Setting) -> dict[NodeId, Term]:
    scores = {index: algebra.axis() for index in problem.axes}
    for dependence in problem.dependences:
        scores |= _coupled(algebra, dependence, problem, setting)
    terms = {}
    for node, index in zip(problem.inputs, problem.variables, strict=False):
        # A side that is wide only since parameters are relaxed is a point for any value of them.
        loose = node not in problem.sets
        terms[node] = _variable(algebra, index, scores.get(index), setting, loose)
    for node, index in zip(problem.inputs[len(terms) :], problem.formula_parameters, strict=True):
        low, high = map(algebra.number, setting.ends(index))
        terms[node] = algebra.between(low, high, loose=node not in problem.sets)
    return terms


def spread_curve(algebra: Algebra, below: float, above: float) -> LawEnd:
    """The envelope of the normal laws with mean 0 and an sd between these two."""

    def make() -> LawEnd:
        members = [LocationScale(Normal(), 0.0, each) for each in (below, above)]
        curve = LawEnd(LocationScaleHull(members, members), int(above > below), algebra.arithmetic)
        curve.spreads = below, above
        return curve

    return algebra.arithmetic.once(("spreads", below, above), make)


def _variable(
    algebra: Algebra, index: int, score: Term | None, setting: Setting, loose: bool
) -> Term:
    law, arithmetic = setting.model.variables[index].law, algebra.arithmetic
    arguments = [setting.arguments(node) for node in law.nodes]
    is_point = law.precise and all(low == high for low, high in arguments)
    key = form_of(law), *arguments
    bound = arithmetic.once(key, lambda: law.bind(setting.arguments))
    if score is None:
        low, high = map(algebra.number, bound.support())
        return algebra.between(low, high, loose)

    def end(side: int) -> Term:
        own = BoxEnds(algebra, 1, outer=True).of(score, 1 if side else -1)
        if closed := _closed_form(algebra, bound, side, own, loose):
            return closed
        side *= not is_point
        make = partial(end_of, law, bound, side, arithmetic, loose)
        curve = arithmetic.once((key, side, loose and not bound.proved), make)
        return algebra.curve(curve, algebra.scaled(own, -1) if curve.mirrored else own)

    return algebra.between(end(0), end(1), loose)


def _closed_form(
    algebra: Algebra, law: RandomSet, side: int, score: Term, merge: bool
) -> Term | None:
    """A normal law is linear in its score, and the logarithm of a lognormal one is."""
    if isinstance(law, LocationScale):
        members = [(law.loc, law.scale)]
    elif isinstance(law, LocationScaleHull):
        members = law.highs if side else law.lows
    else:
        return None
    locs, scales = (sorted({float(each[at]) for each in members}) for at in (0, 1))
    normal = isinstance(law.standard, Normal)
    if len(members) == 1 and isinstance(law.standard, Lognormal):
        score = algebra.function(Op.EXP, algebra.scaled(score, float(law.standard.log_sd)))
    elif normal and merge and len(locs) == 1 and len(scales) > 1:
        spreads = (scales[0], scales[-1])[:: 1 if side else -1]
        return algebra.sum([(algebra.curve(spread_curve(algebra, *spreads), score), 1)], locs[0])
    elif not normal or len(members) > 1:
        return None
    return algebra.sum([(score, scales[0])], locs[0])


def _coupled(
    algebra: Algebra, dependence: Dependence, problem: Problem, setting: Setting
) -> dict[int, Term]:
    copula = dependence.copula
    used = [at for at, index in enumerate(dependence.variables) if index in problem.variables]
    indices = [dependence.variables[at] for at in used]
    common = algebra.axis()
    if not isinstance(copula, Elliptical):
        return dict.fromkeys(indices, common)

    def weighted(ends: Ends, axis: Term) -> Term:
        low, high = map(algebra.number, ends)
        return algebra.times(algebra.between(low, high, loose=True), axis)

    low, high = (each[np.ix_(used, used)] for each in copula.correlations(setting.arguments))
    share = copula.common_share(setting.arguments)
    if share and len(used) > 2:
        weights = np.sqrt([share, (1 - share[1], 1 - share[0])]).tolist()
        rows = [[(weights[0], common), (weights[1], algebra.axis())] for _ in used]
        rounded = 1e-15 / np.sqrt(1 - share[1])
    else:
        axes = [common, *(algebra.axis() for _ in used[1:])]
        factor = np.stack(_cholesky(low, high), axis=-1).tolist()
        rows = [list(zip(row[: at + 1], axes, strict=False)) for at, row in enumerate(factor)]
        rounded = 1e-15 * len(used) ** 2 * np.linalg.cond(low / 2 + high / 2)
    slack = float(rounded * algebra.arithmetic.radius)
    scores = (algebra.sum([(weighted(*x), 1) for x in row], 0, slack) for row in rows)
    return dict(zip(indices, scores, strict=True))


def _cholesky(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The ranges of the factor's entries, over all correlation matrices between these two."""
    if np.array_equal(low, high):
        factor = np.asarray(np.linalg.cholesky(low), dtype=float)
        return factor, factor
    rest, factor = (low, high), np.zeros((2, *low.shape))
    with np.errstate(all="ignore"):
        for at in range(len(low)):
            root = rounding.power((rest[0][at, at], rest[1][at, at]), Fraction(1, 2))
            column = np.clip(rounding.divide((rest[0][:, at], rest[1][:, at]), root), -1, 1)
            factor[:, :, at], factor[:, at, at] = column, root
            outer = rounding.multiply(tuple(column[:, :, None]), tuple(column))
            rest = rounding.subtract(rest, outer)
    return factor[0], factor[1]
