"""What the benchmarks share. Each module has a function `tables()` that measures and reports."""

import json
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import imprel

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
EXPECTED: dict[str, dict[str, Any]] = json.loads((EXAMPLES / "expected.json").read_text("utf-8"))
SIDES = ("lower", "upper")


@dataclass(frozen=True)
class Table:
    title: str
    # How the figures were measured, in a sentence or two.
    method: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def markdown(self) -> str:
        rows = [self.header, ["---"] * len(self.header), *self.rows]
        lines = "\n".join(f"| {' | '.join(row)} |" for row in rows)
        return f"### {self.title}\n\n{self.method}\n\n{lines}\n"


def example(name: str) -> imprel.Model:
    return imprel.load(EXAMPLES / f"{name}.rel")


def deviation(value: float, truth: float) -> str:
    return f"{value / truth - 1:+.1%}" if truth else f"{value:g}"


def fastest(work: Callable[[], object], repeats: int = 5) -> float:
    """The least wall time of several runs, in seconds."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def fastest_in_turns(works: Sequence[Callable[[], object]], rounds: int) -> list[float]:
    """The same for several, which take turns so that a slow spell of the machine hits them all."""
    times = [[fastest(work, 1) for work in works] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def peak_megabytes() -> float:
    """Of this process. Linux's `ru_maxrss` would count the parent's memory too."""
    status = Path("/proc/self/status")
    if status.exists():
        return float(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
