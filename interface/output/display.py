"""Results, laid out for people."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from imprel.answers.details import Before
from imprel.answers.results import Distribution, Result, Solved, point_masses
from imprel.answers.studies import Comparison, Sensitivity, Sweep
from imprel.backends.core.result import Bound, DesignPoint
from imprel.compiler.model import ModelIR
from imprel.output.document import Block, Heading, Notes, Table, Warnings
from imprel.output.numbers import Notation, last_place, number

# More rows and design points than fit on a screen are left to the JSON.
_MOST_ROWS, _MOST_POINTS = 30, 5


def with_unit(text: str, unit: str) -> str:
    return f"{text} ({unit})" if unit else text


def of_result(result: Result) -> list[Block]:
    failure = result.question == "failure"
    rows, notation = [], notation_of([result])
    for name, bound in (("lower", result.lower), ("upper", result.upper)):
        rows.append([name, *cells(result, bound, notation), *[_beta(result, bound)] * failure])
    header = ["bound", "value", interval_name([result]), *["reliability index"] * failure]
    if has_outer([result]):
        header.append("cannot pass")
        rows = [
            [*row, each] for row, each in zip(rows, outer_bounds(result, notation), strict=True)
        ]
    if before := result._typed.before:
        header.append("before the observations")
        rows = [
            [*row, each] for row, each in zip(rows, bounds_before(before, notation), strict=True)
        ]
    return [
        Heading(title(result)),
        Table(header, rows),
        *_attained(result),
        *of_design_points(result),
        *_basis(result),
        Notes(_verdict(result)),
    ]


def has_outer(results: Iterable[Result]) -> bool:
    """Whether some outer bound is far enough beyond its interval to be shown."""
    return any(bound._is_open for each in results for bound in (each.lower, each.upper))


def outer_bounds(result: Result, notation: Notation | None = None) -> list[str]:
    return list(map((notation or notation_of([result])).outer, (result.lower, result.upper)))


def _beta(result: Result, bound: Bound) -> str:
    if bound.beta is None:
        return "-"
    # A relative error in a probability moves its index by about that over the index.
    error = (bound.ci[1] - bound.ci[0]) / 2 / bound.value / max(bound.beta, 1)
    decimals = -last_place(error) if 0 < error < math.inf and not result._typed.approximate else 3
    return f"{bound.beta:.{min(max(decimals, 1), 3)}f}"


def bounds_before(before: Before, notation: Notation | None = None) -> list[str]:
    """To two digits, since they come from a rough run. JSON keeps no infinite value."""
    doubt = " (not converged)" * (not before.converged)
    values = (each[0] for each in (before.lower, before.upper))
    bounds = [None if each is None else Bound(each, (-math.inf, math.inf)) for each in values]
    notation = notation or Notation.of(filter(None, bounds))
    return [("unbounded" if each is None else notation.value(each)) + doubt for each in bounds]


def of_design_points(result: Result) -> list[Block]:
    sides = {"upper bound": result.upper.design_points, "lower bound": result.lower.design_points}
    if result.lower.design_points == result.upper.design_points:
        sides = {"both bounds": result.upper.design_points}
    blocks: list[Block] = []
    for side, points in sides.items():
        for at, point in enumerate(points[:_MOST_POINTS], 1):
            lead = f"Design point {at} of {'the ' * (len(sides) > 1)}{side}"
            facts = f"reliability index {point.beta:.3f}, {point.share:.1%} of the probability."
            blocks += [Notes([f"{lead}: {facts}"]), _design_point(point, result._typed.units)]
        if rest := points[_MOST_POINTS:]:
            share = sum(each.share for each in rest)
            blocks.append(
                Notes([f"The JSON has {len(rest)} more, with {share:.1%} of the probability."])
            )
    return blocks


def _design_point(point: DesignPoint, units: Mapping[str, str]) -> Table:
    names = sorted(
        {**point.values, **point.alpha, **point.ends}, key=lambda x: -abs(point.alpha.get(x, 0))
    )
    columns = {
        "value": {name: number(value, 5) for name, value in point.values.items()},
        "alpha": {name: f"{value:+z.3f}" for name, value in point.alpha.items()},
        "place in its set": point.ends,
        "partial factor": {name: f"{value:.3f}" for name, value in point.partial_factors.items()},
    }
    filled = {head: cells for head, cells in columns.items() if cells}
    rows = [
        [with_unit(x, units.get(x, "")), *(cells.get(x, "") for cells in filled.values())]
        for x in names
    ]
    return _abridged(["variable", *filled], rows)


def _abridged(header: Sequence[str], rows: list[list[str]]) -> Table:
    more = [f"and {len(rows) - _MOST_ROWS} more", *[""] * (len(header) - 1)]
    return Table(header, rows[:_MOST_ROWS] + [more] * (len(rows) > _MOST_ROWS))


def of_grounds(result: Result) -> list[Block]:
    """Where the bounds are reached, and what they rest on."""
    return [Heading(title(result)), *_attained(result), *_basis(result)]


def of_distribution(band: Distribution) -> list[Block]:
    pairs = [(x.lower, x.upper) for x in band.quantiles]
    pairs += [(x.exceedance_lower, x.exceedance_upper) for x in band.levels]
    outer = ["cannot pass"] * any(bound._is_open for each in pairs for bound in each)

    def written(notation: Notation, *bounds: Bound) -> list[str]:
        """Each value, and then the far ends of the last two, and their outer bounds."""
        low, high = notation.ends(bounds[-2])[0], notation.ends(bounds[-1])[1]
        furthest = [" to ".join(map(notation.outer, bounds[-2:])) for _ in outer]
        return [*map(notation.value, bounds), f"{low} to {high}", *furthest]

    chances = [
        (x.cdf_lower, x.cdf_upper, x.exceedance_lower, x.exceedance_upper) for x in band.levels
    ]
    of_chances = Notation.of(each for row in chances for each in row)
    of_values = Notation.of(each for row in band.quantiles for each in (row.lower, row.upper))
    quantity = with_unit(band.quantity, band.unit)
    sure = "guaranteed" if band._typed.guaranteed else "with sampling error"
    cdf = [
        [number(level.value, 7), *written(of_chances, *row)]
        for level, row in zip(band.levels, chances, strict=True)
    ]
    quantiles = [
        [f"{each.probability:.12g}", *written(of_values, each.lower, each.upper)]
        for each in band.quantiles
    ]
    return [
        Heading(f"Distribution of {quantity}"),
        Table(
            [quantity, "CDF lower", "CDF upper", "exceeded lower", "exceeded upper", sure, *outer],
            cdf,
        ),
        Table(["probability", "quantile lower", "quantile upper", sure, *outer], quantiles),
        *_basis(band),
    ]


def of_sweep(sweep: Sweep) -> list[Block]:
    rows, verdicts, warnings, notation = [], [], [], notation_of(sweep.results)
    for at, result in sweep._points:
        value = number(at.value, 8)
        rows.append([value, *_both(result, notation, sweep.results), flags(result)])
        verdicts += [f"At {at.name} = {value}: {line}" for line in _verdict(result)]
        warnings += [f"at {at.name} = {value}: {line}" for line in result.warnings]
    table = Table([with_unit(at.name, at.unit), *_columns(sweep.results), "status"], rows)
    notes = Notes([*verdicts, cost(sweep.results)])
    return [Heading(title(sweep[0])), table, notes, Warnings(warnings)]


def of_comparison(comparison: Comparison) -> list[Block]:
    rows, scatter, notation = [], [], notation_of(comparison.results)
    for each in comparison:
        spent = [f"{each.calls:,}", f"{each.seconds:.2f}"]
        rows.append([each.backend, *_both(each, notation, comparison.results), *spent, flags(each)])
        if repeats := each._typed.repeats:
            scatter.append([each.backend, str(repeats.runs), *(number(x, 3) for x in repeats.sds)])
    tables = [Table(["backend", *_columns(comparison.results), "calls", "seconds", "status"], rows)]
    if scatter:
        sds = ["lower: observed sd", "reported", "upper: observed sd", "reported"]
        tables.append(Table(["backend", "runs", *sds], scatter))
    notes = [f"DISAGREEMENT: {each}." for each in comparison.disagreements]
    if len(comparison) > 1 and not notes:
        notes.append("No two results contradict each other.")
    notes += [f"`{name}` was skipped: {why}." for name, why in comparison.skipped.items()]
    notes += [f"`{name}` FAILED: {why}" for name, why in comparison.failed.items()]
    notes += [f"Seed {each.seed}." for each in comparison.results[:1]]
    warnings = [f"{each.backend}: {line}" for each in comparison for line in each.warnings]
    heading = Heading(f"Probability of failure of {comparison.limit}, by backend")
    return [heading, *tables, Notes(notes), Warnings(warnings)]


def of_sensitivity(study: Sensitivity) -> list[Block]:
    notation = notation_of([study.baseline, *(each.result for each in study)])

    def bounds(result: Result) -> list[str]:
        return [notation.value(result.lower), notation.value(result.upper)]

    rows = [["(none)", "", "", *bounds(study.baseline), ""]]
    for each in study:
        narrowing = [f"{each.narrowing:z.1%}", f"{each.ci[0]:z.1%} to {each.ci[1]:.1%}"]
        rows.append([each.name, *narrowing, *bounds(each.result), each.pinched_to])
    header = [
        "known exactly",
        "narrows by",
        interval_name(study._runs),
        "lower",
        "upper",
        "taken as",
    ]
    caution = "Each input is pinched to its centre; its true value may lie elsewhere."
    return [
        Heading(f"What would narrow the bounds on {study.baseline.limit}"),
        Table(header, rows),
        Notes([caution, cost(study._runs)]),
        Warnings([*study.baseline.warnings, *study.warnings]),
    ]


def title(result: Result) -> str:
    if result.question == "failure":
        return f"Probability of failure of {result.limit}"
    return with_unit(f"{result.question.capitalize()} of {result.limit}", result.unit)


def interval_name(runs: Iterable[Solved]) -> str:
    known = [each._typed for each in runs]
    names = {"guaranteed" if each.guaranteed else "95%" for each in known if not each.approximate}
    return f"{' or '.join(sorted(names))} interval".strip()


def notation_of(results: Sequence[Result]) -> Notation:
    bounds = [bound for each in results for bound in (each.lower, each.upper)]
    priors = (each._typed.before for each in results)
    rough = [x[0] for each in priors if each for x in (each.lower, each.upper) if x[0] is not None]
    return Notation.of([*bounds, *(Bound(each, (each, each)) for each in rough)])


def cells(result: Result, bound: Bound, notation: Notation | None = None) -> list[str]:
    """A bound's value and its interval."""
    notation = notation or notation_of([result])
    if result._typed.approximate:
        return [replace(notation, digits=3).value(bound), "none"]
    return [notation.value(bound), " to ".join(notation.ends(bound))]


def _both(result: Result, notation: Notation, among: Sequence[Result]) -> list[str]:
    found = [*cells(result, result.lower, notation), *cells(result, result.upper, notation)]
    return [*found, " to ".join(outer_bounds(result, notation))] if has_outer(among) else found


def _columns(results: Sequence[Result]) -> list[str]:
    found = ["lower", interval_name(results), "upper", interval_name(results)]
    return [*found, "cannot pass"] if has_outer(results) else found


def model_warnings(model: ModelIR) -> list[str]:
    return [f"line {each.place.line}: {each.message}" for each in model.warnings]


def cautions(run: Solved) -> list[str]:
    failing = ["FAILED RUNS"] * bool(run._typed.gap_from_failures)
    return failing + ["NOT CONVERGED"] * (not run.converged) + ["relaxed"] * run.relaxed


def flags(run: Solved) -> str:
    return ", ".join([*cautions(run), footing(run, brief=True)])


def footing(run: Solved, *, brief: bool = False) -> str:
    """What `proved` says. The word itself would seem to be about the probability."""
    if run._typed.guaranteed:
        return "guaranteed" if brief else "with guaranteed intervals"
    if run._typed.approximate:
        return "approximation" if brief else "an approximation, with no interval"
    if run._typed.confirmed:
        return "extremes confirmed" if brief else "extremes confirmed by their outer bounds"
    if run.proved:
        return "no search" if brief else "extremes found without a search"
    if run._typed.unquantified:
        return "error unknown" if brief else "with an error that the intervals do not show"
    return "extremes estimated" if brief else "extremes estimated, so one may have been missed"


def cost(runs: Sequence[Solved]) -> str:
    backends = ", ".join(dict.fromkeys(each.backend for each in runs))
    calls, seconds = sum(each.calls for each in runs), sum(each.seconds for each in runs)
    return f"Backend {backends}, seed {runs[0].seed}, {calls:,} calls, {seconds:.2f} s."


def _verdict(result: Result) -> list[str]:
    return [] if result._typed.verdict is None else [str(result._typed.verdict)]


def _attained(result: Result) -> list[Block]:
    lower, upper, units = result.lower, result.upper, result._typed.units
    names = list({**(lower.attained_at or {}), **(upper.attained_at or {})})
    rows = [
        [with_unit(name, units.get(name, "")), _setting(lower, name), _setting(upper, name)]
        for name in names
    ]
    return [_abridged(["attained at", "for the lower", "for the upper"], rows)] if rows else []


def _setting(bound: Bound, name: str) -> str:
    """The parameter's value, or the variable's distribution, that reaches the bound."""
    if pairs := point_masses(bound, name):
        return ", ".join(f"{number(mass, 3)} at {number(atom)}" for atom, mass in pairs)
    value = (bound.attained_at or {}).get(name)
    return "-" if value is None else number(value)


def _basis(run: Solved) -> list[Block]:
    status = [
        "Converged" if run.converged else "NOT CONVERGED",
        "relaxed to a wider problem" if run.relaxed else "not relaxed",
        footing(run),
    ]
    if share := run._typed.gap_from_failures:
        counts = f"{run._typed.failed_runs:,} of {run.calls:,} failed"
        failing = f"FAILED RUNS make {share:.0%} of the gap between the bounds ({counts})"
        status = [failing, *status[run.converged :]]
    return [
        Notes([", ".join(status) + ".", *run._typed.method, cost([run])]),
        Warnings(run.warnings),
    ]
