"""Measures what a run of a problem's black boxes takes, in as few runs as will tell."""

import math
import time

import numpy as np

from imprel.backends.core.estimate import Job
from imprel.backends.core.problem import Problem
from imprel.backends.core.runs import run_points
from imprel.backends.simulators.runner import runner_of

# The first batch also starts the workers and imports the solver, so it counts only if it is long.
_BATCHES = (1, 2, 64, 4096)
# In seconds: a run this long needs no second look, and a batch this long is not tried.
_SLOW, _LONGEST_BATCH = 5.0, 0.5


def seconds_a_run(problem: Problem, job: Job) -> float:
    """Rounded to a power of four, so that the plans which rest on it mostly repeat."""
    runner, generator = runner_of(problem), job.stream.branch("cost").generator()
    nodes = (problem.quantity.node, *problem.model.observed)
    parts = [each for node in nodes if (each := problem.about(node)).externs]
    is_vectorised = all(each.vectorised for each in problem.externs)
    # If every run that is tried is known already, nothing shows that more are affordable.
    seconds, at, recalled = _SLOW, 0, 0
    while at < len(_BATCHES) and recalled < len(_BATCHES):
        count, made = _BATCHES[at], _made(problem)
        if at and runner.calls + len(parts) * count > job.budget.room / 4:
            break
        if at > 1 and seconds * _BATCHES[at - is_vectorised] > _LONGEST_BATCH:
            break
        started = time.perf_counter()
        for part in parts:
            boxes = part.in_the_middle.boxes(generator.standard_normal((part.dimension, count)))
            middles = [low / 2 + high / 2 + np.zeros(count) for low, high in boxes.sides]
            run_points(part, np.array(middles), job.budget)
        # Runs that were recalled tell nothing, so others are drawn.
        if not (made := _made(problem) - made):
            recalled += 1
            continue
        seconds, at = (time.perf_counter() - started) / made, at + 1
        seconds /= 1 if is_vectorised else max((job.settings.workers or 1) / count, 1)
        if seconds > _SLOW:
            break
    return float(4.0 ** round(math.log(seconds, 4)))


def _made(problem: Problem) -> int:
    return sum(each.new for each in runner_of(problem).ledgers.values())
