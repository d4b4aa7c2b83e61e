"""Adds to the answers on a surrogate what they rest on, and widens them by what was not checked."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from imprel.backends.core import caveats
from imprel.backends.core.errors import Reason, Shortfall
from imprel.backends.core.estimate import Estimate, no_estimate
from imprel.backends.core.findings import BandFindings, BoundFindings, Findings
from imprel.backends.core.problem import Problem, Side
from imprel.backends.core.result import Figures, History, Surrogate
from imprel.backends.core.settings import Question
from imprel.backends.numerics.intervals import NORMAL_95, binomial_interval
from imprel.backends.surrogates import bands
from imprel.backends.surrogates.kriging.campaign import Purpose
from imprel.backends.surrogates.kriging.correction import Correction
from imprel.backends.surrogates.kriging.learner import Learner, Limit
from imprel.backends.surrogates.kriging.regression import BAND
from imprel.backends.surrogates.kriging.trackers import NEGLIGIBLE
from imprel.compiler.arrays import Ends, Flags, Floats
from imprel.dsl.suggestions import counted

# The odds at each end of an untested band are moved by this factor. On generated systems such bands
# have missed the truth by up to four times.
_UNTESTED = 5.0
# An untested surrogate that cannot fail says no more than a hundred plain samples would.
_UNSEEN = 0.03
# As a share of the precision: what the searches may leave, even on an exact fit.
_LEAST_DOUBT = 0.3
# A plane that falls to this share of a typical value among the runs fails within the sampler's
# reach. If the surrogate does not, it may be rounding off a dip.
_NEAR_MISS = 1 / 3
# The probability beyond the furthest exploration.
_UNEXPLORED = 1e-15


class _Doubt(Reason):
    NEAR_MISS = "the surrogate cannot fail, but a run came so close that a narrow dip may"
    OVERLOOKED = "the surrogate calls a place safe at which a run failed"
    ERRATIC = "runs crash erratically, and their rate is known only from these runs"
    CORRECTED = "true runs still contradict the surrogate"


@dataclass(frozen=True)
class _Runs:
    inputs: list[str]
    points: list[list[float]]
    values: list[float | None]
    initial: int


@dataclass(frozen=True)
class _Design(Figures):
    in_own_unit = True
    design: _Runs


@dataclass(frozen=True)
class _Request(Figures):
    # For each table, a row of its arguments for each run that it should get next.
    request: Mapping[str, Sequence[Sequence[float]]]


class Conclusion:
    def __init__(
        self,
        learner: Learner,
        problem: Problem,
        question: Question,
        precision: float,
        *,
        is_tracked: bool,
    ) -> None:
        """It `is_tracked` if the learner followed the very bounds that were asked for."""
        self._is_tracked = is_tracked
        self._learner, self._problem, self._question = learner, problem, question
        self._precision, self._values = precision, self._at_the_runs()

    def findings(
        self,
        answers: Sequence[Findings] | None,
        shortfall: Shortfall | None,
        correction: Correction,
        outer: float,
        *,
        is_accepted: bool,
    ) -> Findings:
        learner = self._learner
        if answers:
            found = bands.joined(answers[0], answers[1:], self._widened)
            if any(each.is_erratic for each in learner.emulators.values()):
                shortfall = shortfall or _Doubt.ERRATIC
        else:
            assert shortfall
            found = self._without_surrogate(shortfall)
        if isinstance(found, BoundFindings):
            estimates = dict(found.estimates)
            for side, tracker in zip(Side, learner.trackers, strict=True):
                each = estimates[side]
                if (
                    self._is_tracked
                    and learner.is_sound
                    and not each.value
                    and tracker.band[-1] <= NEGLIGIBLE
                ):
                    # Even its band cannot fail, so no sample could have found a failure.
                    each = replace(
                        each, ci=(0.0, _UNEXPLORED * bool(self._problem.dimension)), shortfall=None
                    )
                estimates[side] = replace(each, shortfall=shortfall or each.shortfall)
            if answers and self._question == "solve":
                estimates = {
                    x: self._of_failure(x, y, correction, outer) for x, y in estimates.items()
                }
            found = replace(found, estimates=estimates)
        elif shortfall:
            assert isinstance(found, BandFindings)
            found = replace(found, shortfalls=[("the surrogate did not converge", shortfall)])
        figures: list[Figures] = [
            Surrogate("accepted" if is_accepted else "picked"),
            *self._design(),
        ]
        if requests := learner.campaign.requests:
            figures.append(_Request({name: rows.tolist() for name, rows in requests.items()}))
        return replace(
            found,
            problem=self._problem,
            method=[*self._method(), *found.method],
            warnings=[*found.warnings, *self._warnings(found)],
            figures=(*found.figures, *figures),
            proved=False,
            is_branched=False,
            searched=caveats.on_envelopes(self._problem.searched_envelopes),
        )

    def _at_the_runs(self) -> Floats | None:
        """The quantity at each run, with other inputs at their centre. None for several calls."""
        surface, (emulator, *_) = self._learner.surface, self._learner.emulators.values()
        if len({call.first for call in surface.circuit.calls.values()}) > 1 or not len(emulator):
            return None
        centre = np.tile(self._learner.checks.placement.centre, len(emulator))
        return surface.value(surface.slots(centre, lambda *_: dict(enumerate(emulator.outputs))))

    def _widened(self, value: float, ci: Ends, is_probability: bool) -> Ends:
        learner, (low, high) = self._learner, ci
        if not math.isfinite(value):
            return ci
        if learner.is_sound:
            scale = min(value, 1 - value) if is_probability else learner.spread
            slack = _LEAST_DOUBT * self._precision * scale
            return min(low, value - slack), max(high, value + slack)
        if is_probability:
            low, high = max(low, 0.0), min(high, 1.0)
            low, high = (
                low / (_UNTESTED - (_UNTESTED - 1) * low),
                _UNTESTED * high / (1 + (_UNTESTED - 1) * high),
            )
            # Without exploration, a failure region of any size could have been missed.
            return low, high if learner.checks.is_explored else 1.0
        least = learner.spread
        return value - max(_UNTESTED * (value - low), least), value + max(
            _UNTESTED * (high - value), least
        )

    def _without_surrogate(self, cause: Shortfall) -> Findings:
        if self._question == "cdf":
            unknown = ("nothing is known of the distribution", cause)
            return BandFindings(
                problem=self._problem, levels=(), quantiles=(), shortfalls=[unknown]
            )
        if self._question == "mean":
            anything = Estimate(
                0.0, (-math.inf, math.inf), math.inf, "too few values for a surrogate", cause
            )
            means = {x: replace(anything, value=x.end * math.inf) for x in Side}
            return BoundFindings(problem=self._problem, estimates=means, question="mean")
        estimates = {
            x: replace(no_estimate(x, cause), method="too few values for a surrogate") for x in Side
        }
        values = self._values
        if cause is Limit.CONSTANT and values is not None and (values == values[0]).all():
            fails = float(values[0] <= 0)
            ci = binomial_interval(fails * len(values), len(values))
            estimates = dict.fromkeys(
                Side, Estimate(fails, ci, 0.5, "every run gave the same value", cause)
            )
        return BoundFindings(
            problem=self._problem, estimates=estimates, method=caveats.on_methods(estimates)
        )

    def _of_failure(
        self, side: Side, found: Estimate, correction: Correction, outer: float
    ) -> Estimate:
        learner, (low, high), shortfall = self._learner, found.ci, found.shortfall
        is_random, value = bool(self._problem.dimension), found.value
        shift, error = (0.0, 0.0) if self._problem.model.observations else correction.of(side)
        low += min(shift - NORMAL_95 * error, 0)
        high += max(shift + NORMAL_95 * error, 0)
        # One run on the wrong side says little by itself, so the value goes half of the way.
        value = min(max(value + shift * (1 if abs(shift) > 2 * error else 0.5), value / 2), 1.0)
        if error and high - low > 4 * BAND * self._precision * value:
            shortfall = shortfall or _Doubt.CORRECTED
        if doubt := self._doubt(side, value):
            shortfall = shortfall or doubt
        if doubt or learner.idle or (not learner.is_sound and value <= NEGLIGIBLE):
            high = max(high, _UNSEEN if is_random else 1.0)
        if not (is_random or learner.is_sound):
            low, high = 0.0, 1.0
        found = replace(found, value=value, ci=(max(low, 0.0), min(high, 1.0)), shortfall=shortfall)
        for each in learner.emulators.values():
            found = _with_crashes(found, side, each.crashed) if each.is_erratic else found
        runs, (low, high) = learner.campaign.runs, found.ci
        rows = list({row[0]: row for row in learner.history[side] if row[0] < runs}.values())
        return replace(
            found,
            standard_error=(high - low) / (2 * NORMAL_95),
            outer=outer if side is Side.UPPER else 0.0,
            figures=(History([*rows, [runs, found.value, low, high]]),),
        )

    def _doubt(self, side: Side, value: float) -> Shortfall | None:
        if any(
            x.overlooks_a_run for each in self._learner.emulators.values() for x in each.regressions
        ):
            return _Doubt.OVERLOOKED
        if side is Side.LOWER or value > NEGLIGIBLE or self._values is None:
            return None
        values = self._values[np.isfinite(self._values)]
        typical = np.median(np.abs(values[: max(len(values) // 8, 6)]))
        return _Doubt.NEAR_MISS if values.min() < _NEAR_MISS * typical else None

    def _design(self) -> list[Figures]:
        learner, (emulator, *_) = self._learner, self._learner.emulators.values()
        if self._values is None or self._question != "solve":
            return []
        surface, call = learner.surface, next(iter(learner.surface.circuit.calls.values()))
        names = [each.name for each in emulator.extern.arguments]
        # An argument that is an input goes by that input's name.
        marks = 1 + np.arange(len(labels := surface.problem.input_labels)) * math.pi
        for at, mark in enumerate(call.rows(list(marks[:, None]), 1)[0]):
            names[at] = labels[marks.tolist().index(mark)][0] if mark in marks else names[at]
        values = [each if math.isfinite(each) else None for each in self._values.tolist()]
        initial = 0 if emulator.inherited else learner.campaign.counts[Purpose.INITIAL]
        return [_Design(_Runs(names, emulator.points.tolist(), values, initial))]

    def _method(self) -> list[str]:
        learner, test = self._learner, self._learner.test
        counts = [f"{count:,} {x.value}" for x in Purpose if (count := learner.campaign.counts[x])]
        names, runs = ", ".join(learner.emulators), counted(learner.campaign.runs, "run")
        each_of = "each of " if len(learner.emulators) > 1 else ""
        method = [
            f"A Gaussian process stands in for {each_of}{names}. "
            f"It rests on {runs}{': ' if counts else ''}{', '.join(counts)}."
        ]
        if test and learner.is_tested:
            method.append(
                f"It passed a test on {counted(test.near, 'run')} from the importance density, "
                f"{test.likely} from the inputs' own law, and {test.far} far out."
            )
        elif learner.is_informed and not learner.is_sound:
            method.append(
                "The surrogate has not passed a test on true runs, so its intervals are widened."
            )
        return [
            *method,
            "Each interval includes the surrogate's uncertainty, but not a region of which no run "
            "gave a hint.",
        ]

    def _warnings(self, found: Findings) -> list[str]:
        learner, warnings = self._learner, []
        if not learner.is_informed:
            return []
        if learner.noise:
            warnings.append(
                f"the response is noisy (by about {learner.noise:.2g} between close runs): "
                "the bounds smooth over this and only their intervals allow for it; the `ipm` "
                "backend suits noise"
            )
        emulators = learner.emulators.values()
        if crashes := sum(int(each.crashed.sum()) for each in emulators if not each.is_erratic):
            warnings.append(f"the region without a value is inferred from the {crashes} runs in it")
        if isinstance(found, BoundFindings) and self._question == "solve":
            fails, values = bool(found.estimates[Side.UPPER].value), self._values
            if not (fails or self._problem.dimension):
                warnings.append(
                    "no failure was found in the box, but a narrow one can escape a search"
                )
            is_all = len(learner.surface.problem.inputs) <= max(len(x.points) for x in emulators)
            if fails and is_all and values is not None and (values > 0).all():
                warnings.append("no run failed, so the bounds rest on extrapolation")
            if not (learner.checks.is_explored or learner.is_sound):
                warnings.append(
                    "no search was made for other failure regions, so the intervals reach 1"
                )
        return warnings


def _with_crashes(found: Estimate, side: Side, crashed: Flags) -> Estimate:
    """Any outcome is unknown with the chance that a run crashes, which may depend on the place."""
    rate, (least, most) = float(crashed.mean()), binomial_interval(crashed.sum(), len(crashed))
    found, (low, high) = replace(found, doubt=replace(found.doubt, undefined=rate)), found.ci
    if side is Side.LOWER:
        return replace(found, value=found.value * (1 - rate), ci=(0.0, high))
    ci = low + least * (1 - low), high + most * (1 - high)
    return replace(found, value=found.value + rate * (1 - found.value), ci=ci)
