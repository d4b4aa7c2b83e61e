"""Ways in which a landscape raises a load. Each demand rises with the height."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from benchmarks.generated import laws
from benchmarks.generated.draft import Draft, Measure, Unsuitable
from benchmarks.generated.laws import Variable, draw_variable
from benchmarks.generated.numerics import FARTHEST_SCORE, Array, greatest, least, rounded
from benchmarks.generated.peaks.landscapes import added
from benchmarks.generated.peaks.loads import Load, draw_load, means_of, of_variable
from benchmarks.generated.peaks.terms import Landscape
from benchmarks.generated.quantities import LOWER, UPPER, Quantity

# The most of a capacity that a notch takes away.
DEEPEST_NOTCH = 0.85


@dataclass(frozen=True)
class Demand:
    expression: str
    # Takes a positive level, heights and a side.
    exceedance: Callable[[float, Array, int], Array]
    # Takes heights and a side.
    mean: Callable[[Array, int], Array]


@dataclass(frozen=True)
class Aim:
    """How much the whole range of heights is to matter to the question."""

    # The load's probability of exceedance where the question looks at it.
    probability: float
    # A probability changes by this many factors of three. If none, the value is multiplied.
    triplings: float | None = None
    # Whether the mean must be linear in the height.
    linear: bool = False

    def rise(self, draft: Draft, quantity: Quantity) -> tuple[float, float]:
        """The load's level, and how far to raise it."""
        level = quantity.level(self.probability)
        if level < 0.5:
            raise Unsuitable
        if self.triplings:
            return level, self.triplings * quantity.spread(self.probability)
        return level, level * draft.log_uniform(1, 8)


def gain_for(rise: float, landscape: Landscape) -> float:
    return rounded(rise / (landscape.high - landscape.low))


def shifted(expression: str, load: Load, gain: float) -> Demand:
    return Demand(
        expression,
        lambda level, height, side: load.quantity.exceedance(level - gain * height)[side],
        lambda height, side: load.means[side] + gain * height,
    )


def scaled(expression: str, load: Load, factor: Callable[[Array], Array]) -> Demand:
    return Demand(
        expression,
        lambda level, height, side: load.quantity.exceedance(level / factor(height))[side],
        lambda height, side: load.means[side] * factor(height),
    )


def in_formula(draft: Draft, measure: Measure, landscape: Landscape, aim: Aim) -> Demand:
    load = draw_load(draft, measure)
    level, rise = aim.rise(draft, load.quantity)
    text, height = load.quantity.expression, added(draft, landscape.parts)
    way = draft.pick(["added", "scaled"] + ["divided"] * (not aim.linear))
    if way == "added":
        gain = gain_for(rise, landscape)
        return shifted(f"({text} + {measure.text(gain)}*({height}))", load, gain)
    if way == "scaled":
        gain = gain_for(rise / level, landscape)
        return scaled(f"{text}*(1 + {gain}*({height}))", load, lambda h: 1 + gain * h)
    gain = rounded(min(rise / (level + rise), DEEPEST_NOTCH) / landscape.high)
    return scaled(f"{text}/(1 - {gain}*({height}))", load, lambda h: 1 / (1 - gain * h))


def in_law(draft: Draft, measure: Measure, landscape: Landscape, aim: Aim) -> Demand:
    """The height is a law's scale, or some or all of its parts are in the law's location."""
    variable = draw_variable(draft, laws.load_family(draft))
    load = of_variable("", variable)
    level, rise = aim.rise(draft, load.quantity)

    def declared(argument: str, change: str) -> str:
        escaped = change.replace("{", "{{").replace("}", "}}")
        template = variable.family.template.replace(argument, argument + escaped)
        family = replace(variable.family, template=template)
        return replace(variable, family=family).declare(draft, measure)

    if variable.family.positive:
        # Interval arithmetic may not show that a scale with these stays positive.
        if draft.kinds & {"dip", "interp_notch"}:
            raise Unsuitable
        draft.kinds.add("in_law")
        gain = gain_for(rise / level, landscape)
        text = declared("{scale}", f"*(1 + {gain}*({added(draft, landscape.parts)}))")
        return scaled(text, load, lambda height: 1 + gain * height)
    gain, inside, outside = gain_for(rise, landscape), [], []
    for part in landscape.parts:
        (outside if inside and draft.chance(0.6) else inside).append(part)
    draft.kinds.add("in_law_and_formula" if outside else "in_law")
    text = declared("{loc}", f" + {measure.number(gain)}*({added(draft, inside)})")
    if outside:
        text = f"({text} + {measure.text(gain)}*({added(draft, outside)}))"
    return shifted(text, load, gain)


def dependent_sum(
    draft: Draft, measure: Measure, landscape: Landscape, aim: Aim, copula: str, *pair: Variable
) -> tuple[str, float, Callable[[Array, int], Array]]:
    """The text, the gain and the mean of one load plus another that the landscape amplifies."""
    names = [variable.declare(draft, measure) for variable in pair]
    draft.state(f"copula {copula} on {draft.listed(names)}")
    level, rise = aim.rise(draft, Quantity("", pair[1].survival))
    gain, means = gain_for(1.5 * rise / level, landscape), [means_of(each) for each in pair]
    text = f"({names[0]} + {names[1]}*(1 + {gain}*({added(draft, landscape.parts)})))"
    return text, gain, lambda height, side: means[0][side] + means[1][side] * (1 + gain * height)


def gaussian_copula(draft: Draft, measure: Measure, landscape: Landscape, aim: Aim) -> Demand:
    corr, width = draft.uniform(-0.3, 0.8), draft.pick([0, 0, 0.3])
    first = Variable(laws.NORMAL, (5, 5 + width), imprecision="free" if width else "precise")
    # It is negative too seldom to matter, so the sum rises with the factor.
    second = Variable(laws.NORMAL, (12, 12))
    copula = f"gaussian(corr={corr})"
    text, gain, mean = dependent_sum(draft, measure, landscape, aim, copula, first, second)
    draft.kinds.add("gaussian_copula")

    def exceedance(level: float, height: Array, side: int) -> Array:
        factor = 1 + gain * height
        return ndtr((mean(height, side) - level) / np.sqrt(1 + 2 * corr * factor + factor**2))

    return Demand(text, exceedance, mean)


def unknown_copula(draft: Draft, measure: Measure, landscape: Landscape, aim: Aim) -> Demand:
    """Makarov's bounds, which are attained at each level."""
    first = Variable(draft.pick([laws.NORMAL, laws.GUMBEL]), (5, 5))
    families = [laws.lognormal(draft.uniform(0.1, 0.4)), laws.weibull(draft.uniform(1.5, 4))]
    second = Variable(draft.pick(families), scale=(draft.uniform(2, 6),) * 2)
    text, gain, mean = dependent_sum(draft, measure, landscape, aim, "unknown()", first, second)
    draft.kinds.add("unknown_copula")

    def exceedance(level: float, height: Array, side: int) -> Array:
        factor = 1 + gain * height.item()

        def second_tail(score: Array) -> Array:
            return second.survival((level - first.cut(score)[LOWER]) / factor)[LOWER]

        def first_tail(score: Array) -> Array:
            return first.survival(level - factor * second.cut(score)[LOWER])[LOWER]

        if side == UPPER:
            bound = least(lambda z: ndtr(-z) + second_tail(z), -FARTHEST_SCORE, FARTHEST_SCORE)
        else:
            # One of the two is below its median at the best split, which keeps the digits.
            bound = greatest(
                lambda z: np.maximum(first_tail(z), second_tail(z)) - ndtr(z), -FARTHEST_SCORE, 0
            )
        return np.clip([bound], 0, 1)

    return Demand(text, exceedance, mean)


COPULAS = {"gaussian_copula": gaussian_copula, "unknown_copula": unknown_copula}


def draw_demand(draft: Draft, measure: Measure, landscape: Landscape, aim: Aim) -> Demand:
    is_single = draft.imprecision in ("precise", "free", "interval")
    way = in_law if is_single and not landscape.is_random and draft.chance(0.4) else in_formula
    return COPULAS.get(draft.imprecision, way)(draft, measure, landscape, aim)
