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


@pytest.mark.parametrize("statement", ["y ~", "observe 1 ~"])
@pytest.mark.parametrize(
    ("law", "words"),
    [
        ("mixture(normal(x, 1): -0.5, normal(0, 1): 1.5)", "weight 1 must be from 0 to 1"),
        ("mixture(normal(1, 1): x, normal(0, 1): -1, normal(2, 1): 2 - x)", "weight 2 must be"),
        ("binomial(n=2.5, p=x)", "n must be whole"),
        ("normal(x, inf)", "`sd` must be finite"),
        ("beta(quantile=x, at=0.5, cov=0.1)", "cannot have variables"),
    ],
)
def test_fixed_arguments_are_checked_beside_a_variable(statement, law, words):
    (fault,) = faults(f"{X}{statement} {law}")
    assert words in fault.message


@pytest.mark.parametrize(
    "text",
    [
        "a = [1, 3]\nb = [1, 3]\ny ~ mixture(normal(x, 1): a/(a + b), normal(0, 1): b/(a + b))",
        "y ~ mixture(normal(x, 1): 2*x - 2*x + 1)",
        "observe 1e307 ~ poisson(mean=x)",
    ],
)
def test_odd_but_possible_arguments(text):
    compile_model(X + text)


@pytest.mark.parametrize("statement", ["y ~", "observe 1 ~"])
def test_a_truncation_at_the_wrong_infinity_is_refused(statement):
    compile_model(f"{X}{statement} truncate(normal(x, 1), lower=-inf, upper=inf)")
    for end in ("lower=inf", "upper=-inf"):
        (fault,) = faults(f"{X}{statement} truncate(normal(x, 1), {end})")
        assert "nothing is left" in fault.message


@pytest.mark.parametrize("law", ["discrete(x: 1)", "interval(x, x)"])
@pytest.mark.parametrize("name", ["x", "z"])
def test_a_law_that_is_another_variable_leaves_it_a_variable(law, name):
    uses = f"copula gaussian(corr=0.5) on {name}, y\nq = quantile({name}, 0.9)"
    model = compile_model(f"{X}y ~ normal(0, 1)\nz ~ {law}\n{uses}")
    assert model.dependences[0].variables == (0, 1)
