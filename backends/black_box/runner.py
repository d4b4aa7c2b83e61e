"""Gives the values of black boxes, and makes a run only where none is known."""

import numpy as np

from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.enclosure import Program
from imprel.compiler.externs import Extern, Formula


class Runner:
    def __init__(self) -> None:
        self.calls = 0

    def values(self, extern: Extern, rows: Floats) -> Floats:
        formula = extern.provider
        assert isinstance(formula, Formula)
        self.calls += len(rows)
        program = Program(formula.graph.nodes, formula.inputs, [formula.root])
        return np.broadcast_to(program.evaluate(list(rows.T))[0], (len(rows),))
