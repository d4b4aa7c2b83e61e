"""Models whose formula has no value in some outcomes, and says with `defined` what those mean."""

import numpy as np
from scipy.special import ndtri

from benchmarks.generated import laws, systems
from benchmarks.generated.draft import Draft, Unsuitable
from benchmarks.generated.failures import unshared
from benchmarks.generated.laws import draw_variable
from benchmarks.generated.numerics import rounded
from benchmarks.generated.systems import System
from benchmarks.generated.truth import Truth

# Each has no value where `s` is negative. Above that it rises with `s`, and is 1 where `s` is 1.
RESPONSES = {
    "root": "sqrt({s})",
    "logarithm": "1 + log({s})",
    "squared_root": "sqrt({s})^2",
    "nested_roots": "sqrt(sqrt(1 + 3*{s}) - 1)",
    "random_power": "{s}^{exponent}",
}


def guarded_part(draft: Draft, target: float) -> System:
    """It fails above a level, and has no value below an edge. That is a failure too, or is safe."""
    measure, response = draft.measure(), draft.pick(list(RESPONSES))
    edge_fails = draft.chance(0.6)
    family = draft.pick([laws.NORMAL, laws.LOGISTIC, laws.GUMBEL, laws.lognormal(0.2)])
    # With two tails, the extremes of a parametric law would need a search.
    load = draw_variable(draft, family, ("free", "interval") if edge_fails else laws.SHIFTED)
    below = target * draft.uniform(0.1, 0.9) if edge_fails else draft.uniform(0.01, 0.5)
    scores = np.array([ndtri(below), -ndtri(target * draft.uniform(0.1, 0.9))])
    edge, level = (rounded(each, 5) for each in load.cut(scores).mean(axis=0))
    # No cut may reach from one tail to the other.
    if not load.ordered or np.ptp(load.cut(scores), axis=0).max() > (level - edge) / 2:
        raise Unsuitable
    draft.kinds |= {response, "undefined_fails" if edge_fails else "undefined_is_safe"}
    share = (
        f"(({load.declare(draft, measure)} - {measure.text(edge)})/({measure.text(level - edge)}))"
    )
    exponent = draft.variable("uniform(lower=0.5, upper=2.5)") if "power" in response else ""
    name = draft.name("u")
    draft.state(f"{name} = {RESPONSES[response].format(s=share, exponent=exponent)}")
    margin = f"if(defined({name}), 1 - {name}, {-1 if edge_fails else 1})"
    bounds = load.survival(np.float64(level)) + edge_fails * load.cdf(np.float64(edge))
    return System(draft.component(margin), lambda _: bounds, ordered=True)


def guarded(draft: Draft, target: float) -> Truth:
    """One such part, alone or with a second part in series or in parallel."""
    if draft.chance(0.5):
        return unshared(draft, guarded_part(draft, target))
    needed = draft.pick([1, 1, 2])
    each = target ** (1 / needed) / 2
    other = guarded_part(draft, each) if draft.chance(0.5) else systems.single(draft, each, None)
    return unshared(draft, systems.combined(draft, needed, [guarded_part(draft, each), other]))
