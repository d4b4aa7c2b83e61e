"""Formulas in the words and templates of a command."""

import numpy as np
import pytest
from frontend_support import faults

from imprel.compiler.expressions.enclosure import Program
from imprel.compiler.frontend import compile_model


def declared(formula):
    return f'extern f(a) = command(("solver", "{{{{{formula}}}}}"))'


def test_a_table_of_an_argument():
    (extern,) = compile_model(declared("interp(a, (0, 1), (2, 4))")).externs
    (formula,) = extern.provider.formulas.values()
    program = Program(formula.graph.nodes, formula.inputs, [formula.root])
    assert program.evaluate([np.array(0.25)]) == [2.5]


@pytest.mark.parametrize("formula", ["quantile(a, 0.5)", "quantile(normal(a, 1), 0.5)"])
def test_an_argument_has_no_quantile(formula):
    (fault,) = faults(declared(formula))
    assert formula in fault.message
