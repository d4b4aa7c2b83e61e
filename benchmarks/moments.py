"""The `lp` backend on the reference cases and the classical inequalities."""

import time
from collections.abc import Sequence

import numpy as np

import imprel
from benchmarks.common import EXPECTED, Table, deviation, example

CASES = (
    "portal_moments_unbounded",
    "portal_moments_bounded",
    "portal_moments_interval_mean",
    "oscillator_moments",
    "ageing",
)
# The arguments of `moments`, the limit state, and the greatest probability of failure.
INEQUALITIES = {
    "Markov": ("mean=1, support=[0, inf]", "1e9 - x", 1e-9),
    "Cantelli": ("mean=0, sd=1", "2 - x", 1 / 5),
    "Cantelli, far out": ("mean=0, sd=1", "30000 - x", 1 / (1 + 9e8)),
    "Chebyshev": ("mean=0, sd=1", "3 - abs(x)", 1 / 9),
    "Selberg": ("mean=0, sd=1", "min(x + 2, 3 - x)", 1 / 5),
    "Zelen": ("mean=0, sd=1, skewness=0, kurtosis=3", "3 - x", 1 / 42),
}
SEEDS = 40
MODELS = 200
KNOWLEDGE = (
    "mean=0, sd=1",
    "mean=0, sd=1",
    "mean=1, sd=0.5, support=[0, inf]",
    "mean=0, sd=1, support=[-4, 5]",
    "mean=[-0.2, 0.2], sd=1",
)
LAWS = ("normal(0, 0.5)", "gumbel_max(mean=0, sd=0.4)", "pbox(normal(mean=[-0.1, 0.1], sd=0.5))")
TERMS = (
    "abs({x} - {c})",
    "({x} - {c})^2/3",
    "{x}*{y}/2",
    "2*sin({x} + {c})",
    "1/sqrt(0.04 + ({x} - {c})^2)",
    "3*exp(-4*({x} - {c})^2)",
    "max({x}, -{y})",
)


def run(name: str, seed: int) -> imprel.Result:
    model, quantity = example(name), EXPECTED[name].get("mean_of")
    return model.mean(quantity, "lp", seed=seed) if quantity else model.solve("lp", seed=seed)


def cases() -> Table:
    run("ageing", 1)
    rows = []
    for name in CASES:
        started = time.perf_counter()
        result = run(name, 1)
        seconds = time.perf_counter() - started
        pairs = [(getattr(result, side).value, EXPECTED[name][side]) for side in ("lower", "upper")]
        bounds = [f"{value:.4g} ({deviation(value, truth)})" for value, truth in pairs]
        rows.append([f"`{name}`", *bounds, f"{seconds:.1f}"])
    return Table(
        "Bounds from moments",
        "`lp` with its defaults and seed 1, once its libraries are loaded. In brackets, the "
        "deviation from `examples/expected.json`.",
        ["Case", "Lower", "Upper", "Seconds"],
        rows,
    )


def inequalities() -> Table:
    rows = []
    for name, (arguments, limit, truth) in INEQUALITIES.items():
        found = imprel.parse(f"x ~ moments({arguments})\nlimit g = {limit}").solve("lp").upper.value
        error = abs(found / truth - 1)
        rows.append([name, f"{truth:.6g}", f"{found:.6g}", f"{error:.0e}"])
    return Table(
        "Classical inequalities",
        "The upper bound from `lp` with no variable but the `moments` one.",
        ["Inequality", "Closed form", "`lp`", "Relative error"],
        rows,
    )


def coverage() -> Table:
    rows = []
    for name in CASES[:2]:
        results = [run(name, seed) for seed in range(SEEDS)]
        for side in ("lower", "upper"):
            truth, bounds = EXPECTED[name][side], [getattr(each, side) for each in results]
            covered = sum(each.ci[0] <= truth <= each.ci[1] for each in bounds)
            worst = max((each.value for each in bounds), key=lambda value: abs(value - truth))
            rows.append([f"`{name}`", side, f"{covered} of {SEEDS}", deviation(worst, truth)])
    return Table(
        "Intervals of `lp`",
        f"How often the 95% interval holds the reference, over {SEEDS} seeds.",
        ["Case", "Bound", "Covered", "Worst deviation"],
        rows,
    )


def non_monotone(seed: int) -> str:
    """One to four `moments` variables and up to two others, in terms that rise and fall."""
    random = np.random.default_rng([seed, 20])
    names = [f"x{at}" for at in range(random.choice([1, 2, 2, 3, 3, 4]))]
    others = [f"z{at}" for at in range(random.integers(3))]
    lines = [f"{each} ~ moments({random.choice(KNOWLEDGE)})" for each in names]
    lines += [f"{each} ~ {random.choice(LAWS)}" for each in others]
    terms = [
        random.choice(TERMS).format(
            x=each, y=random.choice(names + others), c=round(random.uniform(-1.5, 2.5), 2)
        )
        for each in names
    ]
    capacity = round(random.uniform(1.5, 3) * len(names), 2)
    return "\n".join([*lines, f"limit g = {capacity} - {' - '.join(terms + others)}"])


def seconds_of(seed: int) -> tuple[float, bool]:
    started = time.process_time()
    result = imprel.parse(non_monotone(seed)).solve("lp", seed=seed)
    return time.process_time() - started, result.converged


def speed(found: Sequence[tuple[float, bool]]) -> Table:
    seconds = np.array([each for each, _ in found])
    figures = [f"{each:.1f}" for each in (np.median(seconds), seconds.max())]
    return Table(
        "Speed of `lp` where the limit state is not monotone",
        "Generated models with one to four `moments` variables and up to two others, in sums of "
        "squares, products, sines, resonances and windows. CPU seconds for both bounds.",
        ["Models", "Converged", "Over 10 s", "Median s", "Worst s"],
        [[str(len(found)), str(sum(x for _, x in found)), str((seconds > 10).sum()), *figures]],
    )


def tables() -> list[Table]:
    return [cases(), inequalities(), coverage(), speed(list(map(seconds_of, range(MODELS))))]
