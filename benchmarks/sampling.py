"""The sampling backends: speed, memory and scatter."""

import subprocess
import sys

import numpy as np

from benchmarks import alvarez
from benchmarks.common import EXAMPLES, ROOT, Table, example, fastest

_PEAK_MEMORY = """
import sys, imprel
from benchmarks.common import peak_megabytes
imprel.load(sys.argv[1]).solve("mc", seed=1, samples=10**8)
print(peak_megabytes())
"""


def _speed() -> Table:
    model = example("oscillator_free")
    rate = 10 / fastest(lambda: model.solve("mc", seed=1, samples=10**7, workers=1), 3)
    command = [sys.executable, "-c", _PEAK_MEMORY, EXAMPLES / "oscillator_free.rel"]
    memory = float(subprocess.check_output(command, cwd=ROOT, text=True))
    header = ["Million boxes a second, one core", "Peak MB of the process, 1e8 samples"]
    rows = [[f"{rate:.1f}", f"{memory:.0f}"]]
    return Table("Speed and memory", "`mc` on `oscillator_free`.", header, rows)


def _scatter(name: str, backend: str, runs: int, **options: object) -> list[float]:
    model = example(name)
    results = [model.solve(backend, seed=seed, **options) for seed in range(runs)]
    values = np.array([[each.lower.value, each.upper.value] for each in results])
    return list(values.std(axis=0, ddof=1) / values.mean(axis=0))


def _quasi() -> Table:
    settings = [("mc", {})] + [
        ("qmc", {"sequence": sequence, "align": align})
        for align in (True, False)
        for sequence in ("sobol", "halton", "faure", "korobov")
    ]
    rows = [
        [
            " ".join(
                [f"`{backend}`", *(f"{key}={str(value).lower()}" for key, value in options.items())]
            ),
            *(
                f"{each:.1%}"
                for each in _scatter("portal_free", backend, 30, samples=10_000, **options)
            ),
        ]
        for backend, options in settings
    ]
    method = "Coefficient of variation over 30 runs of 10,000 points on `portal_free`."
    return Table("Scatter of quasi-Monte Carlo", method, ["", "Lower", "Upper"], rows)


def _subset() -> Table:
    rows = []
    for name, paper in (("parabola_free", 0.31), ("tube", 0.24)):
        default, plain = (
            _scatter(name, "subset", 200, samples=1000, jumps=jumps)[0] for jumps in (True, False)
        )
        rows.append([f"`{name}`", f"{default:.2f}", f"{plain:.2f}", str(paper)])
    method = "Coefficient of variation of the lower bound over 200 runs of 1,000 samples a level."
    return Table(
        "Scatter of subset simulation",
        method,
        ["Case", "Default", "`jumps=false`", "Alvarez et al."],
        rows,
    )


def tables() -> list[Table]:
    return [_speed(), _quasi(), _subset(), alvarez.table()]
