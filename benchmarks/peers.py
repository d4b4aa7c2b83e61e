"""Speed beside other tools, each used in the fastest way that solves the same problem."""

import math
import os
import subprocess
import sys
import venv
from functools import partial
from pathlib import Path

import numpy as np

import imprel
from benchmarks.common import (
    EXAMPLES,
    EXPECTED,
    ROOT,
    Table,
    example,
    fastest,
    fastest_in_turns,
)
from imprel.compiler.expressions import referee

MEANS = {"r": 0.5, "F": 0.0, "t": 1.0, "k1": 1.0, "k2": 0.1, "m": 1.0}
SPREADS = (0.05, 0.5, 0.2, 0.1, 0.01, 0.05)
FORMULA = "3*r - abs(2*F / (m * ((k1 + k2) / m)) * sin(sqrt((k1 + k2) / m) * t / 2))"
INTERVALS = ((0.49, 0.51), (-0.2, 0.2), (0.95, 1.05))
SAMPLES = 10_000_000
THREADS = 2
# It pins versions of NumPy and SciPy that imprel cannot share an environment with.
PYUNCERTAINNUMBER = "pyuncertainnumber==0.1.15"


def precise_oscillator() -> imprel.Model:
    laws = [f"{n} ~ normal({m}, {s})" for (n, m), s in zip(MEANS.items(), SPREADS, strict=True)]
    return imprel.parse("\n".join([*laws, f"limit g = {FORMULA}"]))


def _event(means=None):
    import openturns as ot

    means = [*means, 1.0, 0.1, 1.0] if means is not None else list(MEANS.values())
    inputs = ot.RandomVector(ot.Normal(means, list(SPREADS)))
    output = ot.CompositeRandomVector(ot.SymbolicFunction(list(MEANS), [FORMULA]), inputs)
    return ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0)


def _their_monte_carlo(samples: int, block: int, means=None, precision: float = 0.0) -> float:
    import openturns as ot

    run = ot.ProbabilitySimulationAlgorithm(_event(means), ot.MonteCarloExperiment())
    run.setBlockSize(block)
    run.setMaximumOuterSampling(samples // block)
    run.setMaximumCoefficientOfVariation(precision)
    run.run()
    return run.getResult().getProbabilityEstimate()


def _their_subset(block: int) -> None:
    import openturns as ot

    run = ot.SubsetSampling(_event())
    run.setBlockSize(block)
    run.setMaximumOuterSampling(10_000 // block)
    run.run()


def _their_search(block: int) -> list[float]:
    """BOBYQA on 100,000 common random numbers, then a fresh run to 1% at each optimum."""
    import openturns as ot

    bounds = []
    for sign in (1, -1):

        def objective(shares, sign=sign):
            ot.RandomGenerator.SetSeed(1)
            return [sign * math.log(_their_monte_carlo(100_000, block, _means(shares)))]

        problem = ot.OptimizationProblem(ot.PythonFunction(3, 1, objective))
        problem.setBounds(ot.Interval(3))
        solver = ot.NLopt(problem, "LN_BOBYQA")
        solver.setStartingPoint([0.5] * 3)
        solver.setInitialStep([0.4] * 3)
        solver.setMaximumAbsoluteError(0.02)
        solver.run()
        best = _means(solver.getResult().getOptimalPoint())
        bounds.append(_their_monte_carlo(100 * SAMPLES, block, best, precision=0.01))
    return bounds


def _solve_afresh(model: imprel.Model, backend: str, seed: int) -> None:
    """Without what an earlier run has proved of the formula."""
    referee._known_directions.cache_clear()
    model.solve(backend, seed=seed)


def _means(shares) -> list[float]:
    return [low + at * (high - low) for at, (low, high) in zip(shares, INTERVALS, strict=True)]


def in_pyuncertainnumber(script: str) -> str:
    """What a script beside this one prints, in an environment of its own."""
    folder = Path(os.environ.get("IMPREL_PEER_ENVIRONMENT", ROOT / "build" / "pyuncertainnumber"))
    python = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    if not folder.exists():
        venv.create(folder, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", PYUNCERTAINNUMBER], check=True)
    return subprocess.check_output([python, "-I", Path(__file__).with_name(script)], text=True)


def _pyuncertainnumber_rate() -> float:
    return float(in_pyuncertainnumber("pyuncertainnumber_peer.py").split()[-1])


def _processes(*commands: tuple[str | Path, ...]) -> list[float]:
    runs = [partial(subprocess.run, each, check=True, capture_output=True) for each in commands]
    return fastest_in_turns(runs, 7)


def tables() -> list[Table]:
    import openturns as ot

    ot.TBB.SetThreadsNumber(THREADS)
    free, precise = example("oscillator_free"), precise_oscillator()
    ours = {"seed": 1, "workers": THREADS}
    times = {
        size: fastest(partial(_their_monte_carlo, 2_000_000, size), 3)
        for size in (1000, 10_000, 100_000)
    }
    block = min(times, key=times.__getitem__)
    counts = [partial(each.solve, "mc", samples=SAMPLES, **ours) for each in (free, precise)]
    counts.append(partial(_their_monte_carlo, SAMPLES, block))
    boxes, points, their_points = (SAMPLES / each for each in fastest_in_turns(counts, 5))
    their_boxes = _pyuncertainnumber_rate()

    our_subset = partial(precise.solve, "subset", samples=10_000, seed=1)
    theirs = [partial(_their_subset, size) for size in (10, 100, 1000)]
    subset, *by_block = fastest_in_turns([our_subset, *theirs], 40)
    their_subset = min(by_block)
    parametric = example("oscillator_parametric")
    our_searches = [
        partial(_solve_afresh, parametric, backend, seed)
        for backend in ("auto", "importance")
        for seed in range(5)
    ]
    their_search, *searches = fastest_in_turns([partial(_their_search, block), *our_searches], 3)
    by_auto, by_importance = np.median(np.reshape(searches, (2, -1)), axis=1)
    truths = [EXPECTED["oscillator_parametric"][side] for side in ("lower", "upper")]
    their_errors = " and ".join(
        f"{each:+.0%}" for each in np.divide(_their_search(block), truths) - 1
    )

    command = Path(sys.executable).with_name("imprel")
    imports, solve = _processes(
        (sys.executable, "-c", "import sympy, scipy.stats"),
        (command, "solve", EXAMPLES / "toy_free.rel"),
    )

    def rate(work: str, peer: str, own: float, theirs: float) -> list[str]:
        ratio = f"{own / theirs:,.{0 if own > 100 * theirs else 2}f}"
        return [work, f"{own:,.0f}", peer, f"{theirs:,.0f}", ratio]

    def time(work: str, peer: str, own: float, theirs: float) -> list[str]:
        return [
            work,
            f"{own * 1e3:,.0f} ms",
            peer,
            f"{theirs * 1e3:,.0f} ms",
            f"{theirs / own:.2f}",
        ]

    on_points, searching = "OpenTURNS' Monte Carlo on points", "BOBYQA around OpenTURNS"
    rows = [
        rate(
            "`oscillator_free`, boxes a second",
            "pyuncertainnumber's interval Monte Carlo",
            boxes,
            their_boxes,
        ),
        rate("the same", on_points, boxes, their_points),
        rate("precise oscillator, samples a second", on_points, points, their_points),
        time("subset simulation on it, 10,000 a level", "OpenTURNS", subset, their_subset),
        time("`oscillator_parametric`, both bounds to 1%", searching, by_auto, their_search),
        time("the same by `importance`", searching, by_importance, their_search),
        time(
            "whole process, `imprel solve` on `toy_free`",
            "`import sympy, scipy.stats`",
            solve,
            imports,
        ),
    ]
    method = (
        f"Wall time, the best of several runs, with {THREADS} threads for imprel and OpenTURNS "
        f"{ot.__version__}. OpenTURNS gets a symbolic function and the fastest of three block "
        "sizes. Its search is BOBYQA on 100,000 common random numbers and then one run to 1% at "
        f"each optimum; its bounds were off by {their_errors}. `{PYUNCERTAINNUMBER}` gets the "
        "faster of its `direct` and `endpoints` strategies, in an environment that the benchmark "
        "makes for it. `mc` settles most boxes of so long a count [by their "
        "cell](methods/monte-carlo.md), and OpenTURNS evaluates every point."
    )
    header = ["Work", "imprel", "Peer", "Peer's figure", "Times as fast"]
    return [Table("Beside other tools", method, header, rows)]
