"""Maximum likelihood by search, and profile-likelihood intervals."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from imprel.compiler.arrays import Ends, Floats
from imprel.compiler.box_search import least_by_simplex
from imprel.compiler.data.observations import DataError
from imprel.compiler.laws.confidence import critical_t
from imprel.compiler.laws.distributions import PreciseDistribution
from imprel.compiler.laws.families import FAMILIES, distribution
from imprel.compiler.laws.family import Guess

# Past this many observations the likelihood is as good as quadratic, and slow to search.
_MANY = 5_000
# For second differences: the fourth root of machine epsilon balances truncation and rounding.
_STEP = 1e-4
# A search that strays this far (a factor of 160,000) has no peak. It meets a vast, finite cost.
_REACH = 12.0
# Where few units have failed, the centre of the law may lie any number of spreads beyond the
# data. It is kept only from overflow.
_CENTRES = ("loc", "mean", "median")
_FARTHEST, _LARGEST_LOG = 1e6, 600.0
_IMPOSSIBLE = 1e30
# A Student's t with more than this cannot be told from a normal.
_MOST_FREEDOM = 200


@dataclass(frozen=True)
class ScaledArguments:
    """A family's arguments as numbers of order one, which are 0 at a first guess."""

    family: str
    guess: Guess
    # The arguments that are not fitted.
    fixed: Mapping[str, float] = field(default_factory=dict)

    def argument(self, name: str, at: float) -> float:
        if name in self.guess.steps:
            return self.guess.start[name] + self.guess.steps[name] * at
        return self.guess.start[name] * math.exp(self.guess.log_steps.get(name, 1.0) * at)

    def arguments(self, point: Floats) -> dict[str, float]:
        pairs = zip(self.guess.start, point.tolist(), strict=True)
        return {name: self.argument(name, at) for name, at in pairs} | dict(self.fixed)

    def reach(self, name: str) -> float:
        if name in self.guess.log_steps:
            return (_LARGEST_LOG - abs(math.log(self.guess.start[name]))) / self.guess.log_steps[
                name
            ]
        return _FARTHEST if name in _CENTRES else _REACH

    def is_in_reach(self, point: Floats) -> bool:
        return all(abs(at) <= self.reach(x) for x, at in zip(self.guess.start, point, strict=True))

    def member(self, point: Floats) -> PreciseDistribution:
        arguments = {name: np.float64(each) for name, each in self.arguments(point).items()}
        return distribution(self.family, arguments)


@dataclass(frozen=True, eq=False)
class Likelihood:
    coordinates: ScaledArguments
    ordered: Floats
    # The distinct limits of the censored observations, and how many there are at each.
    above: tuple[Floats, Floats]
    below: tuple[Floats, Floats]

    def cost(self, point: Floats) -> float:
        """Minus the log likelihood, for each exact observation."""
        if not self.coordinates.is_in_reach(point):
            return _IMPOSSIBLE
        # Below this shape the density is infinite at its end, and so is the likelihood.
        if (
            FAMILIES[self.coordinates.family].signed_shape
            and self.coordinates.arguments(point)["shape"] <= -1
        ):
            return _IMPOSSIBLE
        with np.errstate(all="ignore"):
            member = self.coordinates.member(point)
            cost = -float(member.log_density(self.ordered).mean())
            for sign, (limits, counts) in ((-1, self.above), (1, self.below)):
                if len(limits):
                    logs = special.log_ndtr(sign * member.score(limits))
                    cost -= float(logs @ counts) / len(self.ordered)
        return min(cost, _IMPOSSIBLE) if math.isfinite(cost) else _IMPOSSIBLE

    @cached_property
    def peak(self) -> tuple[Floats, Floats]:
        """The best point, and the curvature of the cost there."""
        count = len(self.ordered)
        kept = self.ordered[np.linspace(0, count - 1, min(count, _MANY)).round().astype(int)]
        above, below = (_thinned(*each, len(kept) / count) for each in (self.above, self.below))
        thinned = Likelihood(self.coordinates, kept, above, below)
        point = least_by_simplex(thinned.cost, np.zeros(len(self.coordinates.guess.start)))[0]
        if self.coordinates.arguments(point).get("df", 0) > _MOST_FREEDOM:
            message = f"the likelihood of a student_t has no peak: `df` runs past {_MOST_FREEDOM}"
            raise DataError(message, "these tails are no heavier than a normal's, so fit `normal`")
        for _ in range(20):
            slope, curvature = _derivatives(self.cost, point)
            # No curvature means no peak, and a vast one means the edge of the allowed arguments.
            bends = np.linalg.eigvalsh(curvature)
            if bends[0] < 1e-6 or bends[-1] > 1e15:
                break
            step = np.linalg.solve(curvature, slope)
            point = point - step
            if np.abs(step).max() < 1e-4 and self.cost(point) < _IMPOSSIBLE:
                return point, curvature
        message = f"the likelihood of a {self.coordinates.family} has no peak for these data"
        raise DataError(message, self._advice)

    def intervals(self, risk: float) -> dict[str, Ends]:
        """For each argument, the values that the likelihood-ratio test accepts."""
        best, curvature = self.peak
        count, freedom = len(self.ordered), len(self.ordered) - len(best)
        # The threshold that is exact for a normal mean. It tends to the chi-square one from above.
        rise = math.log1p(critical_t(freedom, risk) ** 2 / freedom) / 2
        reaches = np.sqrt(2 * rise * np.diag(np.linalg.inv(curvature)))
        found = {}
        for axis, name in enumerate(self.coordinates.guess.start):
            moves = [-reaches[axis], reaches[axis]]
            if count <= _MANY:
                moves = [self._crossing(axis, name, move, rise) for move in moves]
            low, high = (self.coordinates.argument(name, best[axis] + move) for move in moves)
            found[name] = float(low), float(high)
        return found

    def _crossing(self, axis: int, name: str, guess: float, rise: float) -> float:
        """The distance along an axis at which the profile of the cost has risen by `rise`."""
        from scipy import optimize

        best = self.peak[0]
        level = self.cost(best) + rise
        others = np.delete(best, axis)

        def excess(move: float) -> float:
            nonlocal others
            at = best[axis] + move
            point, cost = least_by_simplex(
                lambda rest: self.cost(np.insert(rest, axis, at)), others, 1e-4
            )
            # Each search starts from the last point inside, where every observation is possible.
            others = point if cost < level else others
            return min(cost - level, 10 * rise) if cost < _IMPOSSIBLE else math.nan

        inner, step = 0.0, guess / 2
        for _ in range(60):
            found = excess(inner + step)
            if found > 0:
                ends = inner, inner + step
                return float(optimize.brentq(lambda at: np.fmin(excess(at), 1), *ends, rtol=1e-6))
            inner, step = (inner, step / 2) if math.isnan(found) else (inner + step, 1.3 * step)
            if abs(step) < 1e-3 * abs(guess):
                break
        # With three failures in a fleet, the end may lie past all that a float can hold.
        is_at_edge = abs(best[axis] + inner) > 0.99 * self.coordinates.reach(name)
        if is_at_edge and name in self.coordinates.guess.log_steps:
            return inner
        message = (
            f"the data do not bound `{name}` of a {self.coordinates.family} at this confidence"
        )
        raise DataError(message, self._advice)

    @property
    def _advice(self) -> str:
        is_censored = len(self.above[0]) or len(self.below[0])
        return "fit a family with fewer arguments" + ("" if is_censored else ", or use `ks`")


def _thinned(limits: Floats, counts: Floats, share: float) -> tuple[Floats, Floats]:
    """Pools neighbouring limits, to leave few enough for a quick search, with this share in all."""
    groups = np.arange(len(limits)) * _MANY // max(len(limits), _MANY)
    totals = np.bincount(groups, counts).astype(float)
    return np.bincount(groups, limits * counts) / totals, share * totals


def _derivatives(cost: Callable[[Floats], float], point: Floats) -> tuple[Floats, Floats]:
    steps, here = _STEP * np.eye(len(point)), cost(point)
    ahead, behind = (np.array([cost(point + sign * step) for step in steps]) for sign in (1, -1))
    bends = ahead + behind - 2 * here
    curvature = np.diag(bends)
    for i, j in itertools.combinations(range(len(point)), 2):
        both = cost(point + steps[i] + steps[j]) + cost(point - steps[i] - steps[j]) - 2 * here
        curvature[i, j] = curvature[j, i] = (both - bends[i] - bends[j]) / 2
    return (ahead - behind) / (2 * _STEP), curvature / _STEP**2
