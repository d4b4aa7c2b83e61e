"""Designs whose optimum has a closed form."""

import pytest
from scipy import optimize, stats

import imprel
from imprel.answers.details import Remarks
from imprel.studies import design_trials
from support import run, strict_json

# The index is (capacity - mean)/1 kN, with the mean from 4 to 5 kN.
BAR = "d = 1 cm\nS ~ pbox(normal([4, 5], 1)) kN\ncost = 2*d\nlimit g = d * 1 {kN/mm} - S"


def designed(text, vary, **options):
    return imprel.parse(text).design(vary, seed=1, **options)


def test_a_range_in_another_unit_and_the_price_of_ignorance():
    found = designed(BAR, {"d": "[2, 30] mm"}, minimise="cost", min_beta=4)
    assert found and found.units == {"d": "mm"}
    # It aims 3% below the probability, which is 0.007 of the index.
    assert 9 <= found.values["d"] < 9.02
    assert found.optimistic.values["d"] == pytest.approx(8, abs=0.02)
    assert found.results[0].verdict(min_beta=4) and found.results[0].seed != 1
    assert "price of ignorance is 11." in str(found)


@pytest.mark.parametrize(("sizes", "best"), [("(6, 8, 9.5, 12) mm", 9.5), ({0.85, 1.2}, 1.2)])
def test_stock_sizes(sizes, best):
    assert designed(BAR, {"d": sizes}, minimise="d", min_beta=4).values == {"d": best}


def test_the_greatest_load_under_every_limit_state():
    text = "P = 1\na, b ~ normal(10, 1)\nlimit g = a - P\nlimit h = b - 2*P + 4"
    found = designed(text, {"P": (0, 9)}, maximise="P", min_beta=3)
    assert found.cost == pytest.approx(5.5, abs=0.01) and len(found.results) == 2


def test_two_ranges_and_a_list():
    text = "b = 1\nh = 1\nk = 1\nS ~ normal(5, 1)\ncost = b + 4*h + 3*k\nlimit g = k*b*h - S"
    found = designed(
        text, {"b": (1, 9), "h": (0.5, 4), "k": "1, 2, 5"}, minimise="cost", min_beta=3
    )
    # At each k the best has b = 4*h, and costs 4*sqrt(8/k) + 3*k.
    assert (found.values["k"], found.cost) == (2, pytest.approx(14, rel=3e-3))
    assert found.values["b"] == pytest.approx(4, rel=0.1)


def test_a_resonance_inside_the_range():
    text = "f = 1\nw ~ normal(5, 0.3)\nlimit g = abs(f - w) - 0.5"
    found = designed(text, {"f": (4.5, 9)}, minimise="f", max_pf=1e-4)
    assert found.cost == pytest.approx(5.5 + 0.3 * stats.norm.isf(1e-4), abs=0.01)


def test_a_design_by_form_is_corrected_by_its_check():
    text = "c = 1\nx[1..4] ~ exponential(rate=1)\nlimit g = c - sum(x)"
    found = imprel.parse(text).design({"c": (5, 30)}, "form", minimise="c", max_pf=1e-3, seed=1)
    assert found and not found.results[0].details.get("approximate")
    least = optimize.brentq(lambda c: stats.gamma.sf(c, 4) - 1e-3, 5, 30)
    assert least <= found.cost < 1.03 * least


@pytest.mark.slow
def test_one_pool_of_runs_serves_every_design(tmp_path):
    runs = []
    text = "extern f(load, d)\nd = 1\nS ~ normal(5, 1)\nlimit g = 2 - f(S, d)"
    model = imprel.parse(text, functions={"f": lambda load, d: runs.append(d) or load / d})
    with pytest.raises(imprel.UsageError, match="max_calls"):
        model.design({"d": (3, 5)}, minimise="d", min_beta=3)
    sizes, options = {"d": "3, 3.5, 4.2, 5"}, {"min_beta": 3, "max_calls": 200, "seed": 1}
    found = model.design(sizes, "kriging", minimise="d", **options)
    assert found and found.values == {"d": 4.2}
    assert found.results[0].calls == len(runs) < 100
    # Unless it is named, a surrogate alone meets no requirement.
    assert not model.design(sizes, minimise="d", **options)


@pytest.mark.parametrize(("top", "code"), [(7, 3), (8.5, 5)])
def test_if_none_will_do_it_shows_the_nearest_and_exits_as_a_verdict(top, code, tmp_path):
    (file := tmp_path / "m.rel").write_text(BAR)
    done = run("design", file, "--vary", f"d=[2, {top}] mm", "--minimise", "d", "--min-beta", 4)
    assert done.exit_code == code and "NO DESIGN" in done.output and f" {top}" in done.output


def test_json_and_the_picture(tmp_path):
    (file := tmp_path / "m.rel").write_text(BAR)
    flags = ["--vary", "d=8, 10 mm", "--minimise", "cost", "--max-pf", 1e-5, "--json"]
    done = run("design", file, *flags, "--plot", tmp_path / "m.svg")
    assert strict_json(done.stdout)["design"]["values"] == {"d": 10}
    (tmp_path / "m.json").write_text(done.stdout)
    (again,) = imprel.load_results(tmp_path / "m.json")
    assert again.to_json() + "\n" == done.stdout
    assert again.plot().axes[0].get_xlabel() == "d (mm)"


@pytest.mark.parametrize(
    ("vary", "options", "words"),
    [
        ({"d": "[9, 2] mm"}, {}, "must vary over"),
        ({"d": "big"}, {}, "must vary over"),
        ({"d": "[-1e308, 1e308]"}, {}, "must vary over"),
        ({3: (2, 9)}, {}, "by its name, not by 3"),
        ({}, {}, "name a constant"),
        ({"d": "[2, 9] kN"}, {}, "a length"),
        ({"S": (2, 9)}, {}, "cannot be set"),
        ({"d": (2, 9)}, {"minimise": "S"}, "is random"),
        ({"d": (2, 9)}, {"maximise": "d"}, "one of"),
        ({"d": (2, 9)}, {"set": {"d": 1}}, "both set and varied"),
    ],
)
def test_refusals(vary, options, words):
    with pytest.raises(ValueError, match=words):
        designed(BAR, vary, **{"minimise": "d", "max_pf": 1e-3} | options)


@pytest.mark.parametrize("width", [0.2, 0.003])
def test_the_cheapest_window_is_found_however_narrow(width):
    text = f"t = 1\nS ~ normal(0, 1)\nlimit g = 0.5*t + 4*max(0, 1 - abs(t - 2.37)/{width}) - S"
    found = designed(text, {"t": (1, 10)}, minimise="t", min_beta=4)
    least = optimize.brentq(lambda t: 0.5 * t + 4 * (1 - (2.37 - t) / width) - 4, 2, 2.37)
    assert found and least <= found.cost < 1.002 * least


def test_a_design_is_not_met_while_a_parameter_hides_a_peak():
    text = """
        c = 1
        a = [0, 1]
        S ~ normal(0, 1)
        e ~ normal(0, 1e-6)
        limit g = c - S - max(2*exp(-((a + e - 0.37)/0.001)^2), a)
    """
    found = designed(text, {"c": (4, 8)}, minimise="c", min_beta=4)
    assert found and 6 <= found.cost < 6.05
    assert found.results[0].upper.outer <= stats.norm.sf(4)


@pytest.mark.parametrize("text", [BAR, BAR.replace("pbox(normal([4, 5], 1))", "normal([4, 5], 1)")])
def test_an_interrupted_search_gives_its_best_design_unchecked(text, tmp_path, monkeypatch):
    def interrupted(*job):
        made.append(answer(*job))
        return made[-1]._remarked(Remarks(interrupted=len(made) > 3))

    answer, made = design_trials.answer, []
    monkeypatch.setattr(design_trials, "answer", interrupted)
    model, saved = tmp_path / "bar.rel", tmp_path / "bar.json"
    model.write_text(text, "utf-8")
    asked = ("design", model, "--vary", "d=[2, 30] mm", "--minimise", "cost", "--min-beta", "4")
    ran = run(*asked, "--seed", "1", "--json", "--plot", tmp_path / "bar.png")
    assert ran.exit_code == 4
    saved.write_text(ran.stdout, "utf-8")
    (found,) = imprel.load_results(saved)
    assert not found and not found.results and "NOT CHECKED" in str(found)
    assert 8.9 <= found.values["d"] <= 30
