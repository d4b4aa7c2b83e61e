"""How often the 95% intervals of the sampling backends hold the true bounds."""

from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from unittest.mock import patch

from benchmarks.common import EXAMPLES, EXPECTED, SIDES, Table, example
from imprel.backends.questions import probability
from imprel.backends.reductions import parameters

SEEDS = 100
PATTERNS = ("*_free", "*_parametric", "edge_*", "tube", "beam", "oscillator_ipm")
SETTINGS: dict[str, dict[str, int]] = {
    "auto": {},
    "mc": {"samples": 50_000},
    "qmc": {"samples": 50_000},
    "subset": {"samples": 1000},
    "importance": {},
}
_LEAST_FAILURES = 10


def _within_reach(name: str, backend: str) -> list[str]:
    reach = _LEAST_FAILURES / SETTINGS[backend]["samples"] if backend in ("mc", "qmc") else 0
    return [side for side in SIDES if EXPECTED[name][side] >= reach]


def _held(name: str, seed: int) -> list[tuple[str, str, str]]:
    """The case, backend and side of each interval that holds its reference."""
    model, optima, held = example(name), {}, []

    def search_once(engine, problem, side, job):
        # For one seed, every backend makes the very same search, and it is most of the cost.
        if side not in optima:
            optima[side] = parameters.find_optimum(engine, problem, side, job)
        return optima[side]

    with patch.object(probability, "find_optimum", search_once):
        for backend, options in SETTINGS.items():
            if sides := _within_reach(name, backend):
                result = model.solve(backend, seed=seed, workers=1, **options)
                held += [
                    (name, backend, side)
                    for side in sides
                    if _holds(getattr(result, side).ci, EXPECTED[name][side])
                ]
    return held


def _holds(ci: tuple[float, float], reference: float) -> bool:
    """The references have four digits."""
    rounding = 0.0005 * 10 ** int(f"{reference:e}".partition("e")[2]) if reference else 0.0
    return ci[0] - rounding <= reference <= ci[1] + rounding


def tables() -> list[Table]:
    names = sorted(path.stem for each in PATTERNS for path in EXAMPLES.glob(f"{each}.rel"))
    held: Counter[tuple[str, str, str]] = Counter()
    with ProcessPoolExecutor() as pool:
        for found in pool.map(
            _held, *zip(*product(names, range(SEEDS)), strict=True), chunksize=10
        ):
            held.update(found)

    def shares(name: str, backend: str) -> dict[str, float]:
        return {side: held[name, backend, side] / SEEDS for side in _within_reach(name, backend)}

    def cell(found: dict[str, float]) -> str:
        return " / ".join(f"{found[side]:.1%}" if side in found else "–" for side in SIDES)

    rows = [[f"`{name}`", *(cell(shares(name, each)) for each in SETTINGS)] for name in names]
    least = [min(x for name in names for x in shares(name, each).values()) for each in SETTINGS]
    rows.append(["**Least**", *(f"{x:.1%}" for x in least)])
    method = (
        f"Share of {SEEDS} seeds in which the interval of the lower / upper bound holds the "
        "reference, allowing only for its rounding to four digits. `mc` and `qmc` take 50,000 "
        "samples, `subset` 1,000 a level, and `auto` and `importance` their defaults. Where `auto` "
        "answers with a guaranteed enclosure, it is the same for every seed. `–`: fewer than "
        f"{_LEAST_FAILURES} failures are expected. Chance alone moves a figure by about "
        f"{100 * (0.95 * 0.05 / SEEDS) ** 0.5:.1f} points."
    )
    return [Table("Coverage of the intervals", method, ["Case", *SETTINGS], rows)]
