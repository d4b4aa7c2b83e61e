"""The CDF, quantiles and exceedance curve of a quantity, between guaranteed bounds."""

from imprel.backends.certified.bounds import GUARANTEE, on_undefined
from imprel.backends.certified.certificate import DEFAULT_WIDTH
from imprel.backends.certified.effort import Effort
from imprel.backends.certified.enclosures.formulation import Tables
from imprel.backends.certified.quantiles import Bracket, Thresholds
from imprel.backends.core.errors import Shortfall
from imprel.backends.core.estimate import Job
from imprel.backends.core.findings import BandFindings
from imprel.backends.core.grid import BODY, Grid
from imprel.backends.core.problem import Problem, Side
from imprel.backends.core.result import Level, Quantile

# Each row is an enclosure of its own, so there are fewer than a sample gives.
_ROWS = 10
# The quantiles that are given when only values were asked for.
_BESIDE_VALUES = (0.05, 0.5, 0.95)

_Shortfalls = list[tuple[str, Shortfall]]


def band_by_enclosures(problem: Problem, job: Job, grid: Grid) -> BandFindings:
    effort, width = Effort(job.budget), job.settings.precision or DEFAULT_WIDTH
    thresholds = Thresholds(problem, Tables(effort))
    shortfalls: _Shortfalls = []

    def quantiles_at(probabilities: tuple[float, ...], share: float) -> list[Quantile]:
        budget, found = job.budget.share(share), []
        for done, at in enumerate(sorted(probabilities, key=lambda each: abs(each - 0.5))):
            bounds = []
            for side, left in ((Side.UPPER, 0), (Side.LOWER, 1)):
                effort.budget = budget.share(1 / (2 * (len(probabilities) - done) - left))
                bound, why = Bracket(thresholds, at, side, width).find()
                bounds.append(bound)
                shortfalls.extend(
                    [(f"the quantile at {at:.12g} did not converge", why)] if why else []
                )
            found.append(Quantile(at, *bounds))
        return sorted(found, key=lambda each: each.probability)

    def levels_at(values: list[float], share: float) -> list[Level]:
        budget, found = job.budget.share(share), []
        for done, value in enumerate(values):
            effort.budget = budget.share(1 / (len(values) - done))
            level, reasons = thresholds.at(value).level(width, upward=value > thresholds.centre)
            found.append(level)
            shortfalls.extend((f"the row at {value:.6g} did not converge", x) for x in reasons)
        return found

    if grid.values:
        levels = levels_at(list(grid.values), 0.6)
        quantiles = quantiles_at(grid.probabilities or _BESIDE_VALUES, 1.0)
    else:
        quantiles = quantiles_at(grid.probabilities or BODY, 0.7)
        levels = levels_at(grid.rows(quantiles, _ROWS), 1.0)
    certificates = [x for each in thresholds.known.values() for x in (each.below, each.above)]
    doubtful = sorted(certificates, key=lambda each: each.undefined)[-1:]
    return BandFindings(
        problem=problem,
        levels=levels,
        quantiles=quantiles,
        shortfalls=shortfalls,
        method=[f"From enclosures of the CDF at {len(thresholds.known):,} values.", GUARANTEE],
        warnings=[x for each in doubtful for x in on_undefined(each, "it may then have any value")],
        guaranteed=True,
        searched=(),
    )
