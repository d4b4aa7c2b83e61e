"""The mean of a sum, from the means of its terms.

Means add up whatever the dependence. So terms that share no choice of a distribution, of a copula
or of a point in a box can each take their own extreme.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np

from imprel.backends.core.errors import gravest
from imprel.backends.core.estimate import Estimate, Job, total_doubt
from imprel.backends.core.problem import Problem
from imprel.backends.engines.base.engine import Query
from imprel.backends.engines.transport.coupled import independent
from imprel.backends.structure.parts import twins
from imprel.backends.structure.symmetry import shape_of, worst_cases_of
from imprel.backends.structure.terms import grouped, terms_of
from imprel.compiler.expressions.graph import NodeId


def separate_terms(problem: Problem, chooses: Callable[[Problem], bool]) -> list[Problem]:
    """Those in which nothing is chosen are one term."""
    terms = terms_of(problem)
    if problem.unknown and not any(each.unknown for each in terms) and not _tying(terms):
        problem = independent(problem)
        terms = terms_of(problem)
    tying = _tying(terms)
    first = next((each for each in terms if each.inputs), terms[0])

    def links(term: Problem) -> list[Hashable]:
        term = term if term.inputs else first
        variables = zip(term.variables, term.inputs, strict=False)
        laws = [node for at, node in variables if problem.model.variables[at].law.relaxes]
        copulas = [each.variables for each in term.unknown]
        return [*(term.sets & tying), *([*laws, *copulas] if chooses(term) else [None])]

    found = grouped(terms, links)
    return found if len(found) > 1 else [problem]


def _tying(terms: Sequence[Problem]) -> set[NodeId]:
    """The wide inputs that several terms share, less those that are worst at one end in all."""
    users = Counter(node for each in terms for node in each.sets)
    ways: dict[NodeId, set[int | None]] = defaultdict(set)
    for term in (each for each in terms if any(users[node] > 1 for node in each.sets)):
        for node, way in zip(term.inputs, term.range.directions, strict=True):
            ways[node].add(way)
    return {node for node, count in users.items() if count > 1 and ways[node] not in ({1}, {-1})}


def by_terms(
    mean: Callable[[Query, Job], Estimate],
    chooses: Callable[[Problem], bool],
    query: Query,
    job: Job,
) -> Estimate:
    instance = query.instance
    groups = twins(
        [(each, shape_of(each)) for each in separate_terms(instance.problem, chooses)],
        lambda pair: (pair[1].key, *(instance.fixed[at] for at in pair[1].parameters)),
    )
    found = []
    for done, ((term, _), *_) in enumerate(groups):
        stage = job.stage(str(done), 1 / (len(groups) - done)) if len(groups) > 1 else job
        own = mean(replace(query, instance=term.fixing(instance.fixed)), stage)
        found.append(replace(own, doubt=own.doubt.in_whole(term, instance.problem)))
    copies = np.array([len(each) for each in groups])
    if copies.sum() == 1:
        return found[0]
    with np.errstate(invalid="ignore"):
        totals = copies @ np.array([(each.value, *each.ci) for each in found])
    # A sum of infinite means of both signs is taken to be the one that widens the bound.
    value, low, high = np.where(np.isnan(totals), -query.end * np.inf, totals).tolist()
    chief = max(found, key=lambda each: (bool(each.worst_cases), abs(each.value)))
    return Estimate(
        value,
        (low, high),
        math.hypot(*(copies * [each.standard_error for each in found])),
        f"{copies.sum()} terms, added; the chief one by {chief.method}",
        gravest(*(each.shortfall for each in found)),
        total_doubt([(1.0, each.doubt) for each in found]),
        sampled=any(each.sampled for each in found),
        worst_cases=worst_cases_of(found, [[shape for _, shape in each] for each in groups]),
    )
