"""Bounds on the distribution of a quantity: its CDF, quantiles and exceedance curve.

A row of the table is a query, and a quantile is the root of a family of them. Where a backend has a
sample that answers them all at once, only what that does not reach is asked for by itself.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from imprel.backends.core.boxes import End
from imprel.backends.core.errors import Reason, Shortfall, gravest
from imprel.backends.core.estimate import NEGLIGIBLE_LOWER, NOTHING, Doubt, Job
from imprel.backends.core.findings import BandFindings
from imprel.backends.core.grid import BODY, Grid
from imprel.backends.core.problem import ParameterValues, Problem
from imprel.backends.core.query import SampledCdf, SharedSample, Solver
from imprel.backends.core.result import Bound, Level, Quantile
from imprel.backends.engines.outcomes.prior import centre_and_spread
from imprel.backends.questions.far_quantile import FarQuantile, far_quantile, is_confirmed
from imprel.backends.questions.outer_band import OuterBand
from imprel.backends.questions.quantile import Curve, Point, Root, points_at
from imprel.backends.questions.solvers import REACH_OF_A_SEARCH, Queries

# Each row in a far tail is a rare event of its own, so a table that reaches there has few.
_ROWS_WITH_TAILS = 6
# The width of the probability in such a row, as a share of it.
_IN_A_TAIL = 0.12
# With no sample, the quantiles that are given when only values were asked for.
_BESIDE_VALUES = (0.05, 0.5, 0.95)
# In a row that nobody asked for, a probability below this need only be shown to be so.
_SLIGHT = 1e-3

# The probabilities of being at most a value and of exceeding it, for each end of the boxes.
_Row = Mapping[End, tuple[Bound, Bound]]


class _Unreached(Reason):
    REACH = "its samples do not reach the quantile at {}"


def band(
    solver_of: Callable[[Problem, Job], Solver], problem: Problem, job: Job, grid: Grid
) -> BandFindings:
    solver = solver_of(problem, job)
    return solver.described(_Band(solver, grid).find(job))


class _Band:
    def __init__(self, solver: Solver, grid: Grid) -> None:
        self._solver, self._problem, self._grid = solver, solver.problem, grid
        self._shortfalls: list[tuple[str, Shortfall]] = []
        # The far quantiles that were found as roots, by their probabilities.
        self._far: dict[tuple[float, End], FarQuantile] = {}
        self._outer: dict[End, OuterBand] = {}

    def find(self, job: Job) -> BandFindings:
        grid, solver = self._grid, self._solver
        own = replace(job, budget=job.budget.share(0.4 if grid.values else 1.0))
        is_searched = isinstance(solver, Queries) and solver.is_searched
        if isinstance(solver, Queries) and is_searched and job.is_final:
            stages = {end: job.stage(f"outer {end}", 0.5) for end in End}
            self._outer = {x: OuterBand(solver.engine, self._problem, x, stages[x]) for x in End}
        wanted = sorted(grid.probabilities or solver.probabilities)
        if is_searched and grid.values and not grid.probabilities:
            # Nobody asked for the far ones, and each would take a search of its own.
            wanted = [at for at in wanted if REACH_OF_A_SEARCH <= at <= 1 - REACH_OF_A_SEARCH]
        if sample := solver.sample(wanted, own):
            self._shortfalls += sample.shortfalls
            quantiles = self._from_sample(sample, wanted, own)
            method = [f"From {sample.method}."]
        else:
            wanted = wanted if grid.probabilities or not grid.values else list(_BESIDE_VALUES)
            quantiles = self._as_roots(wanted, own.stage("quantiles", 0.7))
            method = []
        if self._far:
            method.append("Far quantiles are roots of a probability, found as that of failure is.")
        has_tails = any(not BODY[0] <= at <= BODY[-1] for at, _ in self._far)
        values = grid.rows(quantiles, _ROWS_WITH_TAILS if has_tails else solver.rows)
        if sample and not grid.values:
            rows = [self._with_tails(sample, value, job) for value in values]
        else:
            method.append("Each value is solved as a limit state of its own.")
            rows = [
                self._solved(value, sample, quantiles, job.stage(str(value), 1 / -left))
                for left, value in enumerate(values, -len(values))
            ]
        if missed := gravest(*(each.shortfall for each in self._outer.values())):
            self._shortfalls.append(("the distribution did not converge", missed))
        return BandFindings(
            problem=self._problem,
            levels=[_level(value, row) for value, row in zip(values, rows, strict=True)],
            quantiles=quantiles,
            doubt=sample.doubt if sample else Doubt(),
            shortfalls=self._shortfalls,
            method=method,
            proved=not solver.searched,
            is_branched=not self._shortfalls and any(x.is_complete for x in self._outer.values()),
            guaranteed=solver.guaranteed,
        )

    def _note(self, probability: float, why: Shortfall | None) -> None:
        if why:
            self._shortfalls.append((f"the quantile at {probability:.12g} did not converge", why))

    def _as_roots(self, wanted: Sequence[float], job: Job) -> list[Quantile]:
        """From the middle outward, so that each starts from what the last has shown."""
        centre, scale = centre_and_spread(self._problem, job.budget)
        solver = self._solver
        # A search is dear, so it takes turns with the root and does not go into each query.
        turns = solver if isinstance(solver, Queries) and solver.is_searched else None
        pinned = self._problem.in_the_middle.fixed if turns else None
        curves = [Curve(solver, end, centre, scale, pinned) for end in End]
        found, left = [], 2 * len(wanted)
        for at in sorted(wanted, key=lambda each: abs(each - 0.5)):
            bounds = []
            for index, curve in enumerate(curves):
                stage = job.stage(f"{at} {curve.end}", 1 / left)
                if self._problem.is_precise and not _may_be_undefined(curves[0]):
                    curve.points.update(curves[0].points)
                if turns:
                    far = far_quantile(turns, curve, at, stage)
                    bound, shortfall, curves[index] = far.bound, far.shortfall, far.curve
                    if outer := self._outer.get(curve.end):
                        bound = outer.root(bound, at, far.curve)
                else:
                    root = Root(curve, at).close(stage)
                    bound, shortfall = root.bound(), root.shortfall
                self._note(at, shortfall)
                bounds.append(bound)
                left -= 1
            found.append(Quantile(at, *bounds))
        return sorted(found, key=lambda each: each.probability)

    def _from_sample(
        self, sample: SharedSample, wanted: Sequence[float], job: Job
    ) -> list[Quantile]:
        assert isinstance(self._solver, Queries)
        far = [at for at in wanted if not sample.reach <= at <= 1 - sample.reach]
        ends = [End.LEAST] if self._problem.is_precise and not sample.doubt.undefined else list(End)
        asked = [(at, end) for at in far for end in ends]
        for done, (at, end) in enumerate(asked):
            stage = job.stage(f"quantile {at} {end}", 2 / (len(asked) - done + 2))
            curve, values = _furthest(sample, at, end)
            guess, check = curve.quantile(at), stage.stage("check", 0.3)
            if sample.has_levels and is_confirmed(self._solver, guess, values, at, end, check):
                continue
            centre = curve.quantile(0.5).value
            if math.isfinite(distance := guess.value - centre):
                scale = abs(distance) / 3 or abs(centre) or 1.0
                pinned = Curve(self._solver, end, centre, scale, values)
                found = far_quantile(self._solver, pinned, at, stage, guess.value)
                self._far |= {(at, each): found for each in ([end] if ends[1:] else End)}
                self._note(at, found.shortfall)
        quantiles = [Quantile(at, *(self._quantile(sample, at, x) for x in End)) for at in wanted]
        if unreached := [f"{x.probability:.12g}" for x in quantiles if _is_beyond_reach(x)]:
            why = _Unreached.REACH.given(", ".join(unreached))
            self._shortfalls.append(("the sampling fell short", why))
        return quantiles

    def _quantile(self, sample: SharedSample, probability: float, end: End) -> Bound:
        outer = self._outer.get(end)
        if far := self._far.get((probability, end)):
            return outer.root(far.bound, probability, far.curve) if outer else far.bound
        curve, values = _furthest(sample, probability, end)
        found = replace(curve.quantile(probability), attained_at=self._problem.named(values))
        return outer.sampled_quantile(found, probability, values) if outer else found

    def _sampled(self, sample: SharedSample, value: float) -> _Row:
        row = {}
        for end in End:
            pairs = [(curve.split(value), values) for curve, values in sample.curves[end]]
            (below, above), values = max(pairs, key=lambda pair: _odds(pair[0], end))
            attained = self._problem.named(values)
            row[end] = replace(below, attained_at=attained), replace(above, attained_at=attained)
        return row

    def _with_tails(self, sample: SharedSample, value: float, job: Job) -> _Row:
        """A row in a tail that has a root is also solved at that root's parameter values."""
        row = dict(self._sampled(sample, value))
        tails = {(1 if at > 0.5 else -1, end): (at, x) for (at, end), x in self._far.items()}
        for (outward, end), (at, far) in tails.items():
            chance = row[end][outward > 0].value
            is_new = all(values != far.curve.pinned for _, values in sample.curves[end])
            is_rare = chance < BODY[0] and not BODY[0] <= at <= BODY[-1]
            if is_rare or (is_new and chance < sample.reach):
                stage = job.stage(f"row {value}", 0.3)
                wanted = {"width": _IN_A_TAIL, "pinned": far.curve.pinned}
                point = points_at(self._solver, value, outward, [end], stage, **wanted)[end]
                pair = point.below, point.above
                if point.estimate.is_informed and (
                    is_rare or _odds(pair, end) > _odds(row[end], end)
                ):
                    row[end] = pair
        for end, outer in self._outer.items():
            below = outer.sampled_below(row[end][0], value, sample.curves[end][0][1])
            row[end] = below, replace(row[end][1], outer=1 - below.outer)
        return row

    def _solved(
        self, value: float, sample: SharedSample | None, quantiles: Sequence[Quantile], job: Job
    ) -> _Row:
        """A probability near 1 says little of its complement, so the rarer side is solved for."""
        if sample:
            outward = 1 if self._sampled(sample, value)[End.GREATEST][0].value > 0.5 else -1
        else:
            middle = min(quantiles, key=lambda each: abs(each.probability - 0.5))
            outward = 1 if value > middle.upper.value else -1
        floor = NOTHING if self._grid.values or self._solver.guaranteed else _SLIGHT
        points = points_at(self._solver, value, outward, End, job.stage("first", 0.7), floor=floor)
        if common := [end for end in End if points[end].estimate.value > 0.5]:
            again = points_at(self._solver, value, -outward, common, job, floor=floor)
            points |= {end: x for end, x in again.items() if x.estimate.is_informed}
        if why := self._shortfall(points):
            self._shortfalls.append((f"the bounds at {value:g} did not converge", why))
        return {end: (each.below, each.above) for end, each in points.items()}

    def _shortfall(self, points: Mapping[End, Point]) -> Shortfall | None:
        """Of a row, unless the bound that fell short changes no decision."""
        upper, lower = points[End.LEAST], points[End.GREATEST]
        gap = upper.below.value - lower.below.value
        for point, own, other in (
            (lower, lower.below, upper.below),
            (upper, upper.above, lower.above),
        ):
            why, doubt = point.estimate.shortfall, own.ci[1] - own.ci[0]
            is_negligible = own.ci[1] < NEGLIGIBLE_LOWER * other.ci[0]
            # A row that nobody asked for need only be sharp beside the distance between its bounds.
            is_sharp = not self._grid.values and doubt <= max(
                self._solver.resolution * gap / 4, _SLIGHT
            )
            if why and (why.unquantified or not (is_negligible or is_sharp)):
                return why
        return None


def _level(value: float, row: _Row) -> Level:
    (cdf_upper, exceedance_lower), (cdf_lower, exceedance_upper) = row[End.LEAST], row[End.GREATEST]
    return Level(value, cdf_lower, cdf_upper, exceedance_lower, exceedance_upper)


def _odds(pair: tuple[Bound, Bound], end: End) -> tuple[float, float]:
    """It rises as a CDF moves the way in which this end of the boxes pushes it, in either tail."""
    return end * pair[0].value, -end * pair[1].value


def _furthest(
    sample: SharedSample, probability: float, end: End
) -> tuple[SampledCdf, ParameterValues]:
    return min(sample.curves[end], key=lambda pair: end * pair[0].quantile(probability).value)


def _is_beyond_reach(quantile: Quantile) -> bool:
    bounds = (quantile.lower, quantile.upper)
    return any(math.isfinite(b.value) and math.isinf(b.ci[1] - b.ci[0]) for b in bounds)


def _may_be_undefined(curve: Curve) -> bool:
    return any(each.estimate.doubt.undefined for each in curve.points.values())
