"""The bounds of a random model by plain NumPy: Sobol' points, and grids over boxes and parameters.

Nothing here imports imprel.
"""

import random
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np
from scipy.stats import qmc

from benchmarks.differential.formulas import Array, Formula, Hazards, random_formula
from benchmarks.differential.laws import COPULAS, LAWS, PARAMETER, PARAMETRIC, PRECISE, SETS

NAMES = "wxyz"
_MOST_POINTS, _CHUNK = 2**18, 2**16
# Past this size a sine, or a difference, keeps too few digits to be a reference.
_VAST = 1e9


@dataclass(frozen=True)
class Effort:
    """About how many values are computed, and the steps along a grid of one, two or three axes."""

    values: int
    steps: tuple[int, int, int]


QUICK, THOROUGH = Effort(2**20, (17, 9, 5)), Effort(2**27, (513, 65, 25))


@dataclass(frozen=True)
class Reference:
    """The least and the most that a bound can be, apart from the error of sampling."""

    low: float
    high: float
    points: int

    def within(self, errors: float) -> tuple[float, float]:
        """With so many binomial standard errors, which Sobol' points seldom come near."""
        low, high = (
            errors * np.sqrt((each * (1 - each) + errors**2 / self.points) / self.points)
            for each in (self.low, self.high)
        )
        return max(self.low - low, 0.0), min(self.high + high, 1.0)


@cache
def _levels() -> Array:
    return qmc.Sobol(len(NAMES), seed=0).random(_MOST_POINTS).T.clip(1e-12, 1 - 1e-12)


@lru_cache(maxsize=512)
def _cuts(law: str, place: int, copula: str | None, points: int) -> tuple[Array, Array]:
    levels = _levels()[:, :points]
    return LAWS[law].cut(COPULAS[copula](*levels[:2]) if copula else levels[place])


@dataclass(frozen=True)
class Draft:
    """A model that fails where its formula is at most the threshold."""

    laws: dict[str, str]
    formula: Formula
    # It joins the first two variables.
    copula: str | None = None
    threshold: float = 0.0

    @property
    def has_parameter(self) -> bool:
        return "p" in self.formula.names or any(each in PARAMETRIC for each in self.laws.values())

    @property
    def wide(self) -> list[str]:
        return [name for name, law in self.laws.items() if LAWS[law].wide]

    @property
    def text(self) -> str:
        lines = [f"p = [{PARAMETER[0]}, {PARAMETER[1]}]"] if self.has_parameter else []
        lines += [f"{name} ~ {law}" for name, law in self.laws.items()]
        if self.copula:
            lines.append(f"copula {self.copula} on {', '.join(list(self.laws)[:2])}")
        return "\n".join([*lines, f"limit g = {self.formula} - ({self.threshold!r})"])

    def sizes(self, effort: Effort) -> tuple[int, int]:
        """The number of points, and of steps along each axis of the grid."""
        axes = len(self.wide) + self.has_parameter
        steps = effort.steps[axes - 1] if axes else 1
        return min(1 << (effort.values // steps**axes).bit_length(), _MOST_POINTS), steps

    def grids(self, parameter: float, points: int, steps: int) -> Iterator[dict[str, Array]]:
        """The inputs, in chunks. Each wide one has an axis, and the last axis is for the points."""
        axes, size = len(self.wide), max(_CHUNK // steps ** len(self.wide), 16)
        for start in range(0, points, size):
            inputs = {"p": np.float64(parameter)}
            for place, (name, text) in enumerate(self.laws.items()):
                law, copula = LAWS[text], self.copula if place == 1 else None
                low, high = (x[start : start + size] for x in _cuts(text, place, copula, points))
                shape = [steps if each == name else 1 for each in self.wide]
                side = np.linspace(low, high, steps) if law.wide else low
                side = law.moved(side, parameter) if law.moved else side
                inputs[name] = side.reshape(*shape[:axes], -1)
            yield inputs

    def references(self, effort: Effort) -> tuple[Reference, Reference]:
        """A grid finds too little of a range. What every other step alone loses shows how much."""
        points, steps = self.sizes(effort)
        parameters = np.linspace(*PARAMETER, steps if self.has_parameter else 1)
        shares = np.array(
            [
                sum(self._counts(inputs, steps) for inputs in self.grids(each, points, steps))
                for each in parameters
            ]
        )
        lowers, uppers = (shares / points).transpose(1, 2, 0)
        lower, upper = lowers[0].min(), uppers[0].max()
        # Between two steps of the parameter, a probability moves by about what it does across one.
        jumps = [np.abs(np.diff(each[0])).max(initial=0) for each in (lowers, uppers)]
        least = lowers[2].min() - 3 * (lowers[1].min() - lower) - jumps[0]
        most = uppers[2].max() + 3 * (upper - uppers[1].max()) + jumps[1]
        return Reference(max(least, 0), lower, points), Reference(upper, min(most, 1), points)

    def _counts(self, inputs: dict[str, Array], steps: int) -> Array:
        """Of boxes that fail in whole, and in part: on the grid, on half of it, and at worst."""
        hazards = Hazards()
        shape = np.broadcast_shapes(*map(np.shape, inputs.values()))
        values = np.broadcast_to(self.formula.values(inputs, hazards), shape)
        axes = tuple(range(len(shape) - 1))
        doubtful = np.zeros(shape[-1], dtype=bool)
        for each in (np.broadcast_to(pole, shape) for pole in hazards.poles if axes):
            with np.errstate(all="ignore"):
                doubtful |= np.abs(each).min(axes) * steps < 2 * np.ptp(each, axes)
        for each in (np.broadcast_to(edge, shape) for edge in hazards.edges if axes):
            for gap in (each, -each):
                doubtful |= _may_dip(np.where(gap >= 0, gap, np.nan))
        whole, part = values <= self.threshold, ~(values > self.threshold)
        half = (slice(None, None, 2),) * len(axes)
        peaks, dips = (doubtful | _may_dip(way * (values - self.threshold)) for way in (-1, 1))
        lower = whole.all(axes), whole[half].all(axes), whole.all(axes) & ~peaks
        upper = part.any(axes), part[half].any(axes), part.any(axes) | dips
        return np.sum([lower, upper], axis=-1)


def _may_dip(values: Array) -> Array:
    """For each box, whether a low point of its grid is steep enough to hide a value below zero."""
    found = np.zeros(values.shape[-1], dtype=bool)
    for axis in range(values.ndim - 1):
        rows = np.moveaxis(values, axis, 0)
        before, here, after = rows[:-2], rows[1:-1], rows[2:]
        with np.errstate(all="ignore"):
            dips = (here <= before) & (here <= after) & (2 * here < np.maximum(before, after))
        found |= dips.any(axis=tuple(range(values.ndim - 1)))
    return found


def draft_of(seed: int) -> Draft:
    pick = random.Random(seed)
    while (draft := _attempt(pick)) is None:
        pass
    return draft


def _attempt(pick: random.Random) -> Draft | None:
    """None if the formula is mostly undefined, vast or all but constant."""
    laws = pick.choices(sorted(PRECISE), k=pick.randint(1, 3))
    laws += pick.choices(sorted(SETS), k=pick.choice([0, 0, 0, 0, 1, 1, 2]))
    names = list(NAMES[: len(laws)])
    if (share := pick.random()) < 0.1:
        laws[0] = pick.choice(sorted(PARAMETRIC))
    formula = random_formula(pick, names + ["p"] * (0.05 < share < 0.2), pick.randint(2, 6))
    used = {name: law for name, law in zip(names, laws, strict=False) if name in formula.names}
    joinable = len(used) > 1 and not any(x.startswith("interval") for x in list(used.values())[:2])
    copula = pick.choice(sorted(COPULAS)) if joinable and pick.random() < 0.2 else None
    draft = Draft(used, formula, copula)
    if not used or not is_well_formed(formula):
        return None
    points = draft.sizes(QUICK)[0]
    values = np.ravel(formula.values(next(draft.grids(0.3, points, 3))))
    defined = values[~np.isnan(values)]
    if len(defined) < 0.8 * len(values) or np.mean(np.abs(defined) > _VAST) > 1e-3:
        return None
    level = pick.choice([x for x in (0.4, 0.1, 0.1, 0.02, 0.02, 0.004, 0.001) if x * points > 250])
    least, most = np.quantile(defined, [0.001, 0.999], method="lower")
    if not most - least > 1e-3 * max(-least, most, 1e-6):
        return None
    # Above the quantile, and well above an atom or a value at which floats saturate.
    quantile = np.quantile(defined, level, method="lower")
    gap = 0.0123 if np.mean(defined == quantile) > 1e-3 else 1e-7
    return replace(draft, threshold=float(quantile + gap * (most - least)))


def is_well_formed(formula: Formula) -> bool:
    """The compiler refuses a constant part that is undefined, and a division by the number 0."""
    if not formula.names:
        return bool(np.isfinite(formula.values({})))
    divisor = formula.arguments[-1] if "{}/({})" in getattr(formula.head, "template", "") else None
    if divisor and not divisor.names and divisor.values({}) == 0:
        return False
    return all(map(is_well_formed, formula.arguments))
