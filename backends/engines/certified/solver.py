"""Guaranteed answers to the queries of a distribution."""

from collections.abc import Mapping
from dataclasses import replace

from imprel.backends.core.estimate import Doubt, Estimate, Job
from imprel.backends.core.findings import BandFindings
from imprel.backends.core.problem import Problem, Side
from imprel.backends.core.query import Solver, TailQuery, beyond
from imprel.backends.engines.certified.bounds import (
    GUARANTEE,
    estimate_of,
    is_finished,
    on_undefined,
)
from imprel.backends.engines.certified.certificate import DEFAULT_WIDTH, Certificate
from imprel.backends.engines.certified.effort import Effort
from imprel.backends.engines.certified.enclosures.formulation import Tables

# An enclosure that has decided a comparison guides the next query once it is this narrow, or this
# many times from the probability that it was compared with.
_GUIDING_WIDTH, _GUIDING_FACTOR = 0.3, 30


class Enclosing(Solver):
    # Each row is an enclosure of its own, so there are fewer than a sample gives.
    rows = 10
    guaranteed = True

    def __init__(self, problem: Problem, job: Job) -> None:
        super().__init__(problem)
        self.resolution = job.settings.precision or DEFAULT_WIDTH
        self._tables = Tables(Effort(job.budget))
        self._known: dict[tuple[float, int], Certificate] = {}

    def bounds(self, query: TailQuery, job: Job) -> Mapping[Side, Estimate]:
        if (key := (query.value, query.outward)) not in self._known:
            self._known[key] = Certificate(beyond(self.problem, *key), self._tables)
        certificate, width = self._known[key], query.width or self.resolution
        self._tables.effort.budget = job.budget

        def is_done(side: Side) -> bool:
            low, high = certificate.ends(side)
            if (against := query.against) is None:
                # One that is above a half will be found from its complement.
                return low > 0.5 or is_finished(certificate, side, width)
            is_far = high < against / _GUIDING_FACTOR or low > against * _GUIDING_FACTOR
            guides = is_far or high - low < _GUIDING_WIDTH * high
            return (guides and not low <= against <= high) or certificate.is_within(side, width)

        certificate.narrow(is_done, query.sides)
        doubt = Doubt(undefined=certificate.undefined[1])
        return {x: replace(estimate_of(certificate, x, width), doubt=doubt) for x in query.sides}

    def described(self, found: BandFindings) -> BandFindings:
        doubtful = sorted(self._known.values(), key=lambda each: each.undefined)[-1:]
        return replace(
            found,
            method=[f"From enclosures of the CDF at {len(self._known):,} values.", GUARANTEE],
            warnings=[
                x for each in doubtful for x in on_undefined(each, "it may then have any value")
            ],
            searched=(),
        )
