"""How often the 95% intervals of the sampling backends hold the true bounds."""

from concurrent.futures import ProcessPoolExecutor

from benchmarks.common import EXAMPLES, EXPECTED, SIDES, Table, example, verdict

SEEDS = 200
PATTERNS = ("*_free", "*_parametric", "edge_*", "tube", "beam", "oscillator_ipm")
SETTINGS = {
    "mc": {"samples": 50_000},
    "qmc": {"samples": 50_000},
    "subset": {"samples": 1000},
    "importance": {},
}
_LEAST_FAILURES = 10


def _coverage(name: str, backend: str) -> list[float | None]:
    case, options, model = EXPECTED[name], SETTINGS[backend], example(name)
    reach = _LEAST_FAILURES / options["samples"] if backend in ("mc", "qmc") else 0
    sides = [side for side in SIDES if case[side] >= reach]
    held = dict.fromkeys(sides, 0)
    for seed in range(SEEDS if sides else 0):
        result = model.solve(backend, seed=seed, workers=1, **options)
        for side in sides:
            low, high = getattr(result, side).ci
            held[side] += low <= case[side] * (1 + _rounding(case[side])) and high >= case[side] * (
                1 - _rounding(case[side])
            )
    return [held[side] / SEEDS if side in held else None for side in SIDES]


def _rounding(reference: float) -> float:
    """The references have four digits."""
    return 0.0005 / float(f"{reference:e}".partition("e")[0]) if reference else 0.0


def tables() -> list[Table]:
    names = sorted(path.stem for each in PATTERNS for path in EXAMPLES.glob(f"{each}.rel"))
    with ProcessPoolExecutor() as pool:
        futures = {
            (name, each): pool.submit(_coverage, name, each) for name in names for each in SETTINGS
        }
        found = {key: future.result() for key, future in futures.items()}
    rows = [
        [f"`{name}`"]
        + [
            " / ".join("–" if share is None else f"{share:.1%}" for share in found[name, each])
            for each in SETTINGS
        ]
        for name in names
    ]
    least = [
        min(share for name in names for share in found[name, each] if share is not None)
        for each in SETTINGS
    ]
    rows.append(
        ["Least (target 90%)", *(f"{share:.1%}, {verdict(share >= 0.9)}" for share in least)]
    )
    method = (
        f"Share of {SEEDS} seeds in which the interval of the lower / upper bound holds the "
        "reference, allowing only for its rounding to four digits. `mc` and `qmc` take 50,000 "
        "samples, `subset` 1,000 a level, and `importance` its defaults. `–`: fewer than "
        f"{_LEAST_FAILURES} failures are expected. Chance alone moves a figure by about 1.5 points."
    )
    return [Table("Coverage of the intervals", method, ["Case", *SETTINGS], rows)]
