"""Puts a case to imprel, and compares the answer with the truth."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import imprel
from benchmarks.common import SIDES
from benchmarks.generated.cases import Case, generate, variant_of
from benchmarks.generated.truth import Truth

TOLERANCE = 0.1
SLOW_SECONDS = 10.0
# The references' own error: relative, and absolute for the tails that quadrature leaves out.
ACCURACY = 1e-5
LEFT_OUT = 1e-30
# Probabilities below this, a tenth of the least that a case aims at, all count as zero.
NEGLIGIBLE = 1e-13


@dataclass(frozen=True)
class Estimate:
    value: float
    low: float
    high: float
    # What the bound cannot pass, whatever the search missed.
    outer: float | None = None


@dataclass(frozen=True)
class Outcome:
    case: Case
    seconds: float
    converged: bool = False
    # The lower and the upper bound, or none if the run raised.
    estimates: Sequence[Estimate] = ()
    backend: str = ""
    warnings: Sequence[str] = ()
    # Each is a word that names the fault, and what was seen.
    faults: Sequence[tuple[str, str]] = ()

    def count(self, fault: str) -> int:
        return sum(name == fault for name, _ in self.faults)


def ask(case: Case, backend: str | None, **options: Any) -> tuple[Any, list[imprel.Bound]]:
    model, truth = imprel.parse(case.text), case.truth
    if truth.question == "solve":
        answer = holder = model.solve(backend, **options)
    elif truth.question == "mean":
        answer = holder = model.mean("y", backend, **options)
    elif truth.question == "quantile":
        answer = model.cdf("y", backend, quantiles=[truth.argument], **options)
        (holder,) = answer.quantiles
    else:
        answer = model.cdf("y", backend, at=[truth.argument], **options)
        (level,) = answer.levels
        return answer, [getattr(level, f"{truth.question}_{side}") for side in SIDES]
    return answer, [holder.lower, holder.upper]


def is_near(value: float, true: float, truth: Truth) -> bool:
    if truth.is_probability and 0 <= value < NEGLIGIBLE and true < NEGLIGIBLE:
        return True
    return abs(value - true) <= TOLERANCE * max(abs(true), truth.scale)


def slack(true: float, truth: Truth) -> float:
    return ACCURACY * max(abs(true), truth.scale) + LEFT_OUT


def faults(
    truth: Truth, estimates: Sequence[Estimate], converged: bool, peaks: bool = False
) -> Iterator[tuple[str, str]]:
    def seen(side: str, found: Estimate, true: float) -> str:
        return f"{side} {found.value:.5g} in [{found.low:.5g}, {found.high:.5g}] for {true:.5g}"

    sides = list(zip(SIDES, estimates, (truth.lower, truth.upper), strict=True))
    if not converged:
        yield "unconverged", ", ".join(seen(*side) for side in sides)
    if estimates[0].value > estimates[1].value:
        yield "crossed", f"{estimates[0].value:.5g} > {estimates[1].value:.5g}"
    for side, found, true in sides:
        if converged and not is_near(found.value, true, truth):
            # The manual lets such a lower bound stay wide, and its interval then says so.
            is_slight = peaks and truth.is_probability and found.high < 1e-3 * estimates[1].value
            is_left_wide = is_slight and found.low <= true <= found.high
            yield "wide" if is_left_wide else "wrong", seen(side, found, true)
        if not found.low - slack(true, truth) <= true <= found.high + slack(true, truth):
            yield "outside", seen(side, found, true)
        if found.outer is not None:
            room = found.outer - true if side == "upper" else true - found.outer
            if not room >= -slack(true, truth):
                yield "beyond", f"{side} cannot pass {found.outer:.5g}, but is {true:.5g}"


def raised(error: Exception, when: str = "") -> tuple[str, str]:
    return "raised", f"{when}{type(error).__name__}: {error}".splitlines()[0]


def verdict_faults(case: Case, backend: str | None, **options: Any) -> Iterator[tuple[str, str]]:
    """A requirement of half the true upper bound must not be called met."""
    max_pf = case.truth.upper / 2
    try:
        result = imprel.parse(case.text).solve(backend, max_pf=max_pf, **options)
    except Exception as error:
        yield raised(error, "with max_pf, ")
        return
    if result.verdict(max_pf=max_pf).outcome == "met":
        yield "met", f"max_pf {max_pf:.5g}, with an upper bound of {result.upper.value:.5g}"


def judge(case: Case, backend: str | None = None, **options: Any) -> Outcome:
    started, options = time.process_time(), {"seed": case.seed, **options}
    try:
        answer, bounds = ask(case, backend, **options)
    except Exception as error:
        # One model that crashes must not end a run of a thousand.
        return Outcome(case, time.process_time() - started, faults=[raised(error)])
    seconds = time.process_time() - started
    estimates = [Estimate(bound.value, *bound.ci, bound.outer) for bound in bounds]
    found = list(faults(case.truth, estimates, answer.converged, case.peaks))
    if seconds > SLOW_SECONDS:
        found.append(("slow", f"{seconds:.0f} s"))
    if case.peaks and case.truth.question == "solve":
        found += verdict_faults(case, backend, **options)
    warnings = list(answer.warnings)
    return Outcome(case, seconds, answer.converged, estimates, answer.backend, warnings, found)


def differences(plain: Outcome, varied: Outcome) -> Iterator[tuple[str, str]]:
    """The bounds on which two forms of a model are apart by twice their intervals' reach."""
    if not (plain.estimates and varied.estimates):
        return
    truth = plain.case.truth
    ratio = truth.size / varied.case.truth.size
    for side, one, other in zip(SIDES, plain.estimates, varied.estimates, strict=True):
        other = Estimate(other.value * ratio, other.low * ratio, other.high * ratio)
        below, above = sorted([one, other], key=lambda estimate: estimate.value)
        reach = below.high - below.value + above.value - above.low
        if above.value - below.value > 2 * reach + slack(one.value, truth):
            yield "differs", f"{side} {other.value:.5g}, but {one.value:.5g} in the plain form"


def judge_seed(
    seed: int, backend: str | None = None, peaks: bool = False, **options: Any
) -> list[Outcome]:
    """The outcome of a seed's case, and then that of its variant if it has one."""
    plain = judge(generate(seed, peaks=peaks), backend, **options)
    variant = variant_of(seed)
    if variant is None or (case := generate(seed, variant, peaks=peaks)).text == plain.case.text:
        return [plain]
    varied = judge(case, backend, **options)
    return [plain, replace(varied, faults=[*varied.faults, *differences(plain, varied)])]
