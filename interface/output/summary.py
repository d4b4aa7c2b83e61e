"""What the compiler understood of a model, as `imprel check` prints it."""

import shlex
from functools import partial

import numpy as np

from imprel.backends.core.parameters import name_some
from imprel.backends.core.problem import Problem
from imprel.backends.ranges.black_box import any_range
from imprel.backends.simulators.runner import Runner
from imprel.compiler.arrays import Ends
from imprel.compiler.expressions.graph import GraphBuilder
from imprel.compiler.expressions.structure import ranges_of
from imprel.compiler.externs import Command, Elsewhere, Extern, PythonFile
from imprel.compiler.laws import unit_power
from imprel.compiler.laws.mixtures import MixtureLaw
from imprel.compiler.laws.subdivided import undivided
from imprel.compiler.model import DataSet, Derived, Fitted, ModelIR, Variable
from imprel.output.display import model_warnings, with_unit
from imprel.output.document import Block, Heading, Notes, Table, Warnings
from imprel.output.formulas import written
from imprel.output.numbers import number

# The 5% and 95% points of a standard normal.
_CENTRAL = np.array([-1.6448536269514722, 1.6448536269514722])
# As many as fit in a cell of a table.
_MOST_NAMES = 12


def summarise(model: ModelIR) -> list[Block]:
    variables = [_variable(model, each) for each in model.variables if not each.helper]
    variables += [_derived(model, each) for each in model.derived]
    parameters = [
        [each.name, _ends((each.low, each.high)), each.unit]
        for each in model.parameters
        if not each.enveloped
    ]
    dependences = [
        [
            name_some([model.variables[index].name for index in each.variables], _MOST_NAMES),
            each.text,
        ]
        for each in model.dependences
    ]
    observations = [[x.text, str(x.place.line), str(x.readings or "")] for x in model.observations]
    ranges = partial(any_range, Runner())
    problems = [Problem(model, each.quantity, ranges).prior for each in model.limits]
    limits = list(map(_limit, problems))
    tables = (
        Table(
            ["data", "count", "unit", "mean", "sd", "range", "from"], list(map(_data, model.data))
        ),
        Table(
            ["fit", "maximum likelihood", "KS distance", "Anderson-Darling", "p-value"],
            list(map(_fitted, model.fits)),
        ),
        Table(["variable", "kind", "unit", "support", "5% to 95%", "law"], variables),
        Table(["parameter", "range", "unit"], parameters),
        Table(["dependent variables", "copula"], dependences),
        Table(["observation", "line", "readings"], observations),
        Table(["black box", "arguments", "unit", "run by"], list(map(_extern, model.externs))),
        Table(
            ["limit", "unit", "increasing in", "decreasing in", "not proved monotone in"], limits
        ),
        Table(
            ["limit", "part as written", "rewritten, with fewer occurrences"],
            [row for each in problems for row in _rewritings(each)][:_MOST_NAMES],
        ),
    )
    filled = [table for table in tables if table.rows]
    heading = Heading(f"Model {model.file}")
    return [heading, *filled, Notes(_notes(model)), Warnings(model_warnings(model))]


def _ends(ends: Ends, digits: int = 8) -> str:
    """A support that is open at zero ends at the next float, which is shown as 0."""
    low, high = (number(0.0 if abs(each) < 1e-300 else each, digits) for each in ends)
    return f"[{low}, {high}]"


def _data(data: DataSet) -> list[str]:
    found = data.observations
    count = f"{len(found):,}" + f" ({found.censored:,} censored)" * bool(found.censored)
    mean = "" if found.censored else number(found.mean, 5)
    sd = number(found.sd, 5) if mean and len(found) > 1 else ""
    extent = _ends((float(found.ordered[0]), float(found.ordered[-1])))
    return [data.name, count, data.unit, mean, sd, extent, found.origin]


def _fitted(fitted: Fitted) -> list[str]:
    fit, goodness = fitted.fit, fitted.fit.goodness
    arguments = (
        f"{name}={number(value, 5)} {fitted.unit if unit_power(name) else ''}".rstrip()
        for name, value in fit.best.items()
    )
    tests = ["", "", "not tested (censored)"]
    if goodness:
        tests = [number(goodness.kolmogorov, 3), number(goodness.anderson, 3), goodness.chance]
        tests[-1] += " (poor)" * goodness.poor
    return [f"{fit.family} to {fitted.data}", ", ".join(arguments), *tests]


def _derived(model: ModelIR, derived: Derived) -> list[str]:
    if derived.law:
        row = _variable(model, Variable(derived.name, derived.law, derived.unit, derived.text))
        return [
            row[0],
            "mixture" if isinstance(undivided(derived.law), MixtureLaw) else row[1],
            *row[2:],
        ]
    return [derived.name, f"given {name_some(derived.given)}", derived.unit, "", "", derived.text]


def _variable(model: ModelIR, variable: Variable) -> list[str]:
    law = variable.law
    envelope = law.bind(model.argument_ranges({}))
    kind = law.kind
    if model.parameters_in(law.nodes):
        kind = "parametric p-box" if law.precise else f"{kind}, with parameters"
    central = ""
    if law.random and law.ordered:
        low, high = envelope.cut(_CENTRAL)
        central = _ends((float(low[0]), float(high[1])), digits=4)
    return [variable.name, kind, variable.unit, _ends(envelope.support()), central, variable.text]


def _extern(extern: Extern) -> list[str]:
    words = {1: "increasing", -1: "decreasing", None: ""}
    outputs = [(each, extern.outputs[each.places.start]) for each in extern.output_groups]
    # An only output's directions stand beside the arguments, if all of a vector has the same.
    ways = [{outputs[0][1].directions[at] for at in x.places} for x in extern.argument_groups]
    is_plain = len(extern.outputs) == 1 and all(len(each) == 1 for each in ways)
    arguments = [
        f"{with_unit(each.label, each.unit)} {words[way.pop() if is_plain else None]}".rstrip()
        for each, way in zip(extern.argument_groups, ways, strict=True)
    ]
    results = "; ".join(
        with_unit(group.label, group.unit)
        + "".join(f", {word} in {name_some(names)}" for word, names in extern.declared(first))
        for group, first in outputs
    )
    match extern.provider:
        case PythonFile(path=path, function=function):
            runner = f"{function} in {path.name}"
        case Command(words=command):
            runner = shlex.join(command)
        case Elsewhere(path=path):
            runner = f"runs made elsewhere, in {path.name}"
        case _:
            runner = "a function passed from Python"
    return [
        extern.name,
        ", ".join(arguments),
        extern.outputs[0].unit if is_plain else results,
        runner,
    ]


def _limit(problem: Problem) -> list[str]:
    pairs = list(zip(problem.input_labels, problem.range.directions, strict=True))
    groups = ([name for (name, _), way in pairs if way == wanted] for wanted in (1, -1, None))
    return [
        problem.quantity.name,
        problem.quantity.unit,
        *(name_some(each, _MOST_NAMES) or "-" for each in groups),
    ]


def _rewritings(problem: Problem) -> list[list[str]]:
    if problem.externs:
        return []
    model, name, root = problem.model, problem.quantity.name, problem.quantity.node
    builder = GraphBuilder(model.graph)
    ranges = ranges_of(model.graph.nodes, [root], problem.inputs, problem.supports)
    # Imported late, since it loads sympy.
    from imprel.compiler.expressions.rewriting import rewritten

    changes = list(rewritten(builder, root, ranges)[1].items())[:_MOST_NAMES]
    return [[name, *(written(model, builder.nodes, x) for x in both)] for both in changes]


def _notes(model: ModelIR) -> list[str]:
    notes = []
    if len(model.variables) > 1:
        others = model.dependences or any(each.given for each in model.derived)
        notes.append(f"{'Other' if others else 'The'} variables are independent.")
    if model.observations:
        notes.append("The laws are those before the observations, which update no parameter.")
    if model.derived:
        notes.append("A name such as `x.score` is a draw that the variable `x` is made of.")
    if any(each.confidence for each in model.fits):
        notes.append("The confidence of a fit is joint: it is for all its arguments at once.")
    if any(each.needs_trust for each in model.externs):
        notes.append("Its outside code was not run, and runs only with `--trust`.")
    if not model.limits:
        return [*notes, "There is no limit state; `mean` and `cdf` need none."]
    defaults = [limit.quantity.name for limit in model.limits if limit.default]
    notes.append(f"Solved by default: {', '.join(defaults)}.")
    used = model.variables_in_limits()
    owners = (x.name.partition(".")[0] for at, x in enumerate(model.variables) if at not in used)
    if unused := list(dict.fromkeys(owners)):
        notes.append(f"Unused by any limit state: {', '.join(unused)}.")
    return notes
