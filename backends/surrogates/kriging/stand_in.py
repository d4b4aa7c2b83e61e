"""Surrogates of the runs that a solve has made, which answer in place of its black boxes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from imprel.backends.core.problem import Problem
from imprel.backends.simulators.runner import Runner
from imprel.backends.surrogates.kriging.responses import MOST_RUNS, Response, Sample, Threshold
from imprel.compiler.arrays import Floats
from imprel.compiler.externs import Extern


@dataclass(frozen=True)
class StandIn:
    responses: Mapping[str, Sequence[Response]]
    calls = 0

    @classmethod
    def of(
        cls, problem: Problem, runner: Runner, generator: np.random.Generator
    ) -> "StandIn | None":
        """None if some output has no more values than a plane has coefficients."""
        responses = {}
        for extern in problem.externs:
            # The latest are those that a method chose with the most knowledge.
            inputs, outputs = (
                each[-20 * MOST_RUNS :] for each in runner.ledgers[extern.name].asked
            )
            if not len(inputs):
                return None
            ends = np.array([inputs.min(axis=0), inputs.max(axis=0)]).T
            sample = Sample(inputs, outputs, ends)
            if np.isfinite(outputs).sum(axis=0).min() < sample.varying.sum() + 2:
                return None
            middles = (float(np.median(each[np.isfinite(each)])) for each in outputs.T)
            responses[extern.name] = [
                Response(sample, at, Threshold(middle, 0), generator)
                for at, middle in enumerate(middles)
            ]
        return cls(responses)

    def values(self, extern: Extern, rows: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.array([each.mean(rows.T) for each in self.responses[extern.name]]).T
