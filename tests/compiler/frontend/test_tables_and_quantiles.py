import pytest
from frontend_support import result
from scipy import stats

import imprel
from imprel.compiler.frontend import compile_model
from support import assert_agrees, phi


def test_a_characteristic_value():
    text = "fy ~ lognormal(median=400 MPa, log_sd=0.1)\ny = quantile(fy, 5 %)"
    assert result(text) == (pytest.approx(stats.lognorm.ppf(0.05, 0.1, scale=400)), "MPa")
    model = compile_model("y = quantile(pbox(normal([1, 2], 1)), 0.5)")
    assert model.parameters[-1].ends() == pytest.approx((1, 2))


def test_a_table_is_level_beyond_its_ends_and_says_if_that_is_likely():
    table = "y = interp(x, (0, 4, 5), (1, 2, 8))"
    values = [result(f"x ~ uniform(0, 5)\n{table}", x=x)[0] for x in (-1, 2, 4.5, 7)]
    assert values == [1, 1.5, 5, 8]
    assert not compile_model(f"x ~ normal(2.5, 0.3)\n{table}").warnings
    assert "level beyond" in str(compile_model(f"x ~ normal(2.5, 0.9)\n{table}").warnings[0])


@pytest.mark.parametrize(
    "law",
    [
        "gumbel_max(mean=1, cov=c)",
        "weibull(shape=10*c, scale=1)",
        "truncate(normal(c, 1), lower=0)",
        "max_of(normal(mean=c, sd=1), n=50)",
        "lognormal(quantile=1, at=0.05, cov=c)",
        "mixture(normal(c, 1): 0.5, normal(3*c, 1): 0.5)",
    ],
)
def test_a_variable_exceeds_its_own_quantile_equally_often_at_every_parameter(law):
    model = imprel.parse(f"c = [0.2, 0.5]\nQ ~ {law}\nlimit g = quantile(Q, 0.98) - Q")
    result = model.solve(seed=1, precision=0.02)
    assert not result.relaxed
    for bound in (result.lower, result.upper):
        assert_agrees(bound, 0.02, widest=0.05)


@pytest.mark.parametrize("of", ["P", "normal(mean=c, sd=1)"])
def test_the_quantile_of_a_set_or_of_a_bare_law_is_a_parameter_of_its_own(of):
    text = "c = [0, 1]\nQ ~ normal(mean=c, sd=1)\nP ~ pbox(normal(mean=[0, 1], sd=1))\n"
    result = imprel.parse(f"{text}limit g = quantile({of}, 0.5) - Q").solve(seed=1)
    assert_agrees(result.lower, phi(-1), widest=0.05)
    assert_agrees(result.upper, phi(1), widest=0.05)


def test_a_partial_factor_takes_the_quantile_at_the_parameters_of_its_bound():
    text = "R ~ normal(quantile=[4, 5], at=0.05, sd=1)\nk = quantile(R, 0.01)\nlimit g = R - 2"
    (point,) = imprel.parse(text).explain(seed=1).upper.design_points
    assert point.partial_factors["R"] == pytest.approx((4 + 1.644854 - 2.326348) / 2, rel=1e-4)
