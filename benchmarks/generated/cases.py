"""The case of each seed."""

from dataclasses import dataclass

import numpy as np

from benchmarks.generated import distributions, domains, failures, observations
from benchmarks.generated.draft import VARIANTS, Draft, Unsuitable
from benchmarks.generated.peaks import questions
from benchmarks.generated.truth import Truth

# Each generator, and its share of the cases in percent.
GENERATORS = {
    failures.one_component: 8,
    failures.independent_parts: 17,
    failures.shared_load: 12,
    failures.several_loads: 4,
    failures.capacity: 4,
    failures.shared_parameter: 5,
    failures.opposed_parts: 4,
    failures.copula: 4,
    failures.finite: 3,
    failures.moment_parts: 3,
    observations.conjugate: 2,
    observations.rare_state: 1,
    observations.truncated: 2,
    observations.observed_pair: 1,
    distributions.excess: 5,
    distributions.rare_loss: 4,
    distributions.heavy_power: 4,
    distributions.design_cost: 2,
    distributions.far_quantile: 9,
    distributions.far_value: 6,
}
# From this seed on, the cases are of these generators. Lower seeds keep their published cases.
FIRST_LATER_SEED = 100_000
LATER_GENERATORS = {domains.guarded: 100}
IMPRECISIONS = (
    *("precise", "precise", "free", "free", "parametric", "parametric"),
    *("interval", "fuzzy", "evidence", "mixed"),
)
# The same for the second table, whose extremes are narrow peaks.
PEAK_GENERATORS = {
    questions.peak_failure: 38,
    questions.peak_series: 16,
    questions.peak_value: 16,
    questions.peak_quantile: 13,
    questions.peak_mean: 9,
    questions.scattered_mean: 4,
    questions.peak_loss: 4,
}
PEAK_FEATURES = (
    *("precise", "precise", "precise", "free", "interval", "fuzzy", "evidence"),
    *("gaussian_copula", "unknown_copula", "moments", "observed"),
)
# The numbers of parameters that a summary counts together.
BANDS = ((1, 2), (3, 5), (6, 8), (9, 12))
# One seed in this many has a variant too.
VARIED = 5
ATTEMPTS = 1000


@dataclass(frozen=True)
class Case:
    seed: int
    variant: str | None
    # The generator, the question, and the blocks and kinds of imprecision that the model holds.
    kinds: tuple[str, ...]
    text: str
    truth: Truth
    # Whether it is from the second table.
    peaks: bool = False


def variant_of(seed: int) -> str | None:
    return None if seed % VARIED else VARIANTS[seed // VARIED % len(VARIANTS)]


def generate(
    seed: int, variant: str | None = None, target: float | None = None, peaks: bool = False
) -> Case:
    """The case of a seed. `target` replaces the probability that it aims at."""
    random = np.random.default_rng([seed, 0, 3 if peaks else 2])
    generators, features, rarest = (
        (PEAK_GENERATORS, PEAK_FEATURES, 1e-9) if peaks else (GENERATORS, IMPRECISIONS, 1e-12)
    )
    if seed >= FIRST_LATER_SEED and not peaks:
        generators = LATER_GENERATORS
    shares = np.array(list(generators.values()))
    generator = list(generators)[random.choice(len(shares), p=shares / shares.sum())]
    imprecision = features[random.integers(len(features))]
    # Drawn once, or the attempts that fail would skew it.
    parameters = int(random.integers(BANDS[-1][1])) + 1
    for attempt in range(ATTEMPTS):
        draft = Draft(seed, attempt, variant)
        draft.imprecision = imprecision
        if peaks:
            draft.parameters = parameters
            draft.kinds |= {f"parameters_{a}_to_{b}" for a, b in BANDS if a <= parameters <= b}
        try:
            # Far out in a tail, powers and exponentials overflow to the right limit.
            with np.errstate(over="ignore", divide="ignore"):
                truth = generator(draft, target or draft.log_uniform(rarest, 1e-2))
        except Unsuitable:
            continue
        imprecise = draft.kinds & {*IMPRECISIONS, "moments", "unknown_copula"} - {"precise"}
        kinds = draft.kinds - {"precise"} if imprecise else draft.kinds | {"precise"}
        names = (generator.__name__, truth.question, *sorted(kinds))
        return Case(seed, variant, names, draft.text(), truth, peaks)
    raise Unsuitable(f"seed {seed} gave no model in the benchmark's range")
