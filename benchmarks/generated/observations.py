"""Models with observations, whose posteriors are conjugate, truncated or a mixture."""

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from benchmarks.generated import laws
from benchmarks.generated.draft import Draft, Unsuitable
from benchmarks.generated.laws import Variable, draw_variable
from benchmarks.generated.numerics import Array, crossing, greatest, least, rounded
from benchmarks.generated.truth import Truth, failure


def conjugate(draft: Draft, target: float) -> Truth:
    """Normal readings of some terms of a normal sum."""
    measure, terms, means, variance = draft.measure(), [], np.zeros(2), 0.0
    for at in range(draft.pick([1, 1, 2, 3, 6])):
        term = draw_variable(draft, laws.NORMAL, ("parametric",))
        name, error = term.declare(draft, measure), draft.log_uniform(0.01, 2)
        count = draft.pick([1, 1, 5, 40]) * (not at or draft.chance(0.6))
        truth = term.loc[0] + draft.uniform(-2.5, 2.5)
        readings = [rounded(x, 6) for x in draft.random.normal(truth, error, count)]
        if readings:
            listed = ", ".join(map(measure.text, readings))
            draft.state(f"observe ({listed},) ~ normal(mean={name}, sd={measure.text(error)})")
        precision = 1 + count / error**2
        means += (np.array(term.loc) + sum(readings) / error**2) / precision
        terms.append(name)
        variance += 1 / precision
    level = rounded(means[1] - ndtri(target) * variance**0.5, 7)
    margin = f"{measure.text(level)} - ({' + '.join(draft.ordered(terms))})"
    return failure(draft, draft.component(margin), ndtr((means - level) / variance**0.5))


def truncated(draft: Draft, target: float) -> Truth:
    """A load is known to be above one level, and fails at a higher one."""
    measure, family = draft.measure(), laws.load_family(draft)
    load = draw_variable(draft, family, ("free", "parametric"))
    name, evidence = load.declare(draft, measure), draft.log_uniform(1e-8, 0.9)
    passed, level = (
        rounded(crossing(lambda x: load.survival(x)[1], chance), 6)
        for chance in (evidence, evidence * target)
    )
    if not passed < level < 1e15:
        raise Unsuitable
    draft.state(f"observe {name} > {measure.text(passed)}")
    if load.imprecision == "free":
        inside, outside = load.survival(level), load.between(passed, level)
        bounds = inside / (inside + outside[::-1])
    else:

        def given(share: Array) -> Array:
            loc, scale = (low + share * (high - low) for low, high in (load.loc, load.scale))
            member = Variable(family)
            return np.divide(*(member.survival((x - loc) / scale)[0] for x in (level, passed)))

        bounds = np.array([extreme(given, 0, 1) for extreme in (least, greatest)])
    return failure(draft, draft.component(f"{measure.text(level)} - {name}"), bounds)


def rare_state(draft: Draft, target: float) -> Truth:
    """A rare defect raises a load, and a reading points to it."""
    measure, load = draft.measure(), draw_variable(draft, laws.NORMAL, ("free", "parametric"))
    name, prior = load.declare(draft, measure), rounded(draft.log_uniform(1e-7, 1e-3), 3)
    defect, noise = draft.variable(f"bernoulli(p={prior})"), draft.variable("normal(0, 1)")
    error, shift = rounded(draft.log_uniform(0.02, 1), 3), rounded(draft.uniform(3, 7), 3)
    reading, rise = rounded(shift + draft.uniform(-1.5, 1), 4), rounded(draft.uniform(0.5, 3), 3)
    draft.state(f"observe {reading} ~ normal(mean={noise} + {shift}*{defect}, sd={error})")
    posterior = expit(logit(prior) + shift * (reading - shift / 2) / (1 + error**2))
    level = rounded(load.loc[1] - ndtri(target) + rise / 2, 6)
    bounds = (1 - posterior) * load.survival(level) + posterior * load.survival(level - rise)
    margin = f"{measure.text(level)} - {name} - {defect}*({measure.text(rise)})"
    return failure(draft, draft.component(margin), bounds)


def observed_pair(draft: Draft, target: float) -> Truth:
    """A bounded load is known to be below a level. Its law or its copula is left to be chosen."""
    measure = draft.measure()
    if draft.chance(0.5):
        # The upper bound is Markov's on what is below the cap, and no mass need be above that.
        cap, level = (rounded(each / max(target, 1e-4), 4) for each in (draft.uniform(2, 5), 1))
        support = f"[{measure.text(0)}, {measure.text(10 * cap)}]"
        name = draft.variable(f"moments(mean={measure.text(1)}, support={support})")
        draft.kinds.add("moments")
        draft.state(f"observe {name} < {measure.text(cap)}")
        return failure(draft, draft.component(f"{measure.text(level)} - {name}"), (0, 1 / level))
    # The first load's values from `cap - gap` up to the cap can meet the second one's greatest.
    cap, gap = rounded(draft.uniform(0.5, 0.9), 3), rounded(max(target, 1e-3), 3)
    first, second = (draft.variable(f"uniform({measure.text(0)}, {measure.text(1)})") for _ in "ab")
    draft.kinds.add("unknown_copula")
    draft.state(f"copula unknown() on {first}, {second}")
    draft.state(f"observe {first} < {measure.text(cap)}")
    margin = f"{measure.text(1 + cap - gap)} - {first} - {second}"
    return failure(draft, draft.component(margin), (0, gap / cap))
