"""Reads numbers and faults out of a model's text, with none of the backends."""

import numpy as np
import pytest

from imprel.compiler.expressions.operations import AT_POINTS, Op
from imprel.compiler.frontend import compile_model
from imprel.dsl.diagnostics import ModelError


def node_value(model, node, **point):
    """The node's value where the variables and parameters are as given."""
    values = {}
    for each in model.graph.reachable([node]):
        op, arguments, value = model.graph.nodes[each]
        if op is Op.VARIABLE:
            value = point[model.variables[int(value)].name]
        elif op is Op.PARAMETER:
            value = point[model.parameters[int(value)].name]
        elif op is not Op.CONSTANT:
            with np.errstate(all="ignore"):
                value = AT_POINTS[op](*(values[argument] for argument in arguments))
        values[each] = np.float64(value)
    return float(values[node])


def quantity(model, name="y", **point):
    """The value and the unit of a named quantity."""
    (found,) = (each for each in model.quantities if each.name == name)
    return node_value(model, found.node, **point), found.unit


def result(text, **point):
    """The value and the unit of `y`."""
    return quantity(compile_model(text), **point)


def faults(text, **options):
    with pytest.raises(ModelError) as caught:
        compile_model(text, **options)
    return caught.value.diagnostics
