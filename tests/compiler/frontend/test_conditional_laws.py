"""Laws with variables among their arguments."""

import pytest
from frontend_support import faults

from imprel.compiler.expressions.operations import Op
from imprel.compiler.frontend import compile_model

X = "x ~ uniform(0.1, 0.9)\n"


@pytest.mark.parametrize("law", ["normal(mean=f(x, [1, 2]), sd=1)", "normal(0, f(x, [1, 2]))"])
def test_an_enveloped_interval_goes_to_the_black_box_that_was_named(law):
    model = compile_model(f"{X}extern other(a, b)\nextern f(a, b)\ny ~ pbox({law})")
    (called,) = model.graph.leaves([model.derived[0].node], Op.EXTERN)
    assert model.extern_outputs[called][0].name == "f"
