"""The `lp` backend on the reference cases and the classical inequalities."""

import time

import imprel
from benchmarks.common import EXPECTED, Table, deviation, example, verdict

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
        met = seconds < 10 and all(abs(value / truth - 1) <= 0.02 for value, truth in pairs)
        bounds = [f"{value:.4g} ({deviation(value, truth)})" for value, truth in pairs]
        rows.append([f"`{name}`", *bounds, f"{seconds:.1f}", verdict(met)])
    return Table(
        "Bounds from moments",
        "`lp` with its defaults and seed 1, once its libraries are loaded. In brackets, the "
        "deviation from `examples/expected.json`.",
        ["Case", "Lower", "Upper", "Seconds", "Within 2% in 10 s"],
        rows,
    )


def inequalities() -> Table:
    rows = []
    for name, (arguments, limit, truth) in INEQUALITIES.items():
        found = imprel.parse(f"x ~ moments({arguments})\nlimit g = {limit}").solve("lp").upper.value
        error = abs(found / truth - 1)
        rows.append([name, f"{truth:.6g}", f"{found:.6g}", f"{error:.0e}", verdict(error < 5e-5)])
    return Table(
        "Classical inequalities",
        "The upper bound from `lp` with no variable but the `moments` one.",
        ["Inequality", "Closed form", "`lp`", "Relative error", "Four digits"],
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


def tables() -> list[Table]:
    return [cases(), inequalities(), coverage()]
