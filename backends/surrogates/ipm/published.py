"""Where Sadeghi et al. make their runs, in sections 3.1 to 3.3 and 5.2."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from imprel.backends.core.problem import Instance, Problem
from imprel.backends.core.streams import Stream
from imprel.backends.surrogates.ipm.responses import Response
from imprel.compiler.arrays import Floats
from imprel.compiler.laws import FamilyLaw
from imprel.compiler.laws.families import distribution


def uniform_points(problem: Problem, response: Response, normals: Floats, stream: Stream) -> Floats:
    """Approaches 1 and 2 draw each run's parameters, and its place in its box, uniformly."""
    parameters = [problem.model.parameters[at] for at in problem.searched]
    generator, points = stream.generator(), []
    for column in normals.T:
        instance = problem.at([generator.uniform(each.low, each.high) for each in parameters])
        low, high = response.sides(instance.boxes(column[:, None]))
        points.append(generator.uniform(low, high))
    return np.hstack(points)


def normal_proposal(problem: Problem, positions: Collection[int]) -> Instance | None:
    """Approach 3 widens each normal input by its mean's range. Other laws have no proposal."""
    instance = problem.in_the_middle
    laws = list(instance.laws)
    for at in positions:
        if at >= len(laws) or instance.wide[at] or problem.variables[at] not in problem.axes:
            return None
        law = problem.model.variables[problem.variables[at]].law
        if not (isinstance(law, FamilyLaw) and law.family == "normal"):
            return None
        (least, _), (most, further) = problem.envelopes[at].cut(np.array([0.0, 1.0]))
        spread = math.hypot((most - least) / 6, further - most)
        laws[at] = distribution("normal", {"mean": (least + most) / 2, "sd": spread})
    return replace(instance, laws=laws)
