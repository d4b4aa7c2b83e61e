"""`data` statements, `read`, and data that Python supplies."""

import os
import re
from collections.abc import Callable, Sequence

import numpy as np

from imprel.compiler.data import files
from imprel.compiler.data.columns import read_column
from imprel.compiler.data.life_data import life_data
from imprel.compiler.data.observations import LARGEST_OBSERVATION, DataError, Observations
from imprel.compiler.data.tables import Options
from imprel.compiler.frontend.arguments import named_arguments
from imprel.compiler.frontend.confinement import check_may_read
from imprel.compiler.frontend.evaluator import Evaluator
from imprel.compiler.frontend.names import CONSTANTS
from imprel.compiler.frontend.stated_units import check_stated_unit
from imprel.compiler.frontend.texts import items_of
from imprel.compiler.frontend.units import PLAIN
from imprel.compiler.frontend.values import Data, Value, Vector
from imprel.compiler.frontend.workspace import TooLarge, Workspace
from imprel.compiler.laws import Form
from imprel.compiler.model import DataSet
from imprel.dsl import syntax
from imprel.dsl.limits import MAX_DATA_ROWS, MAX_DATA_TOTAL
from imprel.dsl.source import Fault, Source, Span, blamed_on
from imprel.dsl.suggestions import did_you_mean

_READ = Form(("file",), ("column", "sheet", "separator", "decimal", "skip", "missing", "encoding"))
_TABS = ("\\t", "tab")
_DEFAULT_CONFIDENCE = 0.95
# Nearer to 0 or 1 than this, a confidence keeps too few digits of its complement.
_NEAREST = 1e-12


def compile_data(evaluator: Evaluator, statement: syntax.DataDefinition) -> None:
    workspace, name = evaluator.workspace, statement.name
    written, unit_text = statement.value, statement.unit
    if isinstance(written, syntax.WithUnit) and _is_read(written.value):
        unit_text, written = written.unit, written.value
    unit = evaluator.unit(unit_text) if unit_text else PLAIN
    found = workspace.supplied.get(name.name)
    if isinstance(written, syntax.Call) and _is_read(written):
        file, options = _arguments(evaluator, written)
        found = found or _read(workspace, file, options, written.span)
        place = unit_text.span if unit_text else written.span
        check_stated_unit(workspace, found, unit, options.column, place)
    elif written:
        listed = as_data(evaluator, evaluator.evaluate(written), censored=True)
        found, unit = found or listed.observations, listed.unit
    if found is None:
        fix = f'write `data {name.name} = read("file.csv")`, or from Python pass '
        fix += f'`data={{"{name.name}": values}}`'
        raise Fault(statement.span, f"no observations are given for `{name.name}`", fix)
    _define(workspace, name, Data(found, name.span, unit))


def _is_read(expression: syntax.Expression) -> bool:
    return isinstance(expression, syntax.Call) and expression.function.name == "read"


def _define(workspace: Workspace, name: syntax.Name, data: Data) -> None:
    found = data.observations
    workspace.define(name, data)
    workspace.data.append(DataSet(name.name, found, data.unit.label))
    if found.warnings:
        workspace.warn(data.span, f"`{name.name}` ({found.origin}): {'; '.join(found.warnings)}")


def prepare_data(workspace: Workspace, statements: Sequence[syntax.Statement]) -> None:
    """What must be known of the data before the first statement is compiled."""
    _define_supplied(workspace, statements)
    for statement in statements:
        if isinstance(statement, syntax.DataDefinition) and (
            statement.name.name not in workspace.supplied
        ):
            workspace.bytes_to_read += _size_of(workspace, statement.value)


def _size_of(workspace: Workspace, written: syntax.Expression | None) -> int:
    written = written.value if isinstance(written, syntax.WithUnit) else written
    if not isinstance(written, syntax.Call):
        return 0
    named = [each.value for each in written.keywords if each.name.name == "file"]
    texts = (each for each in (*written.positional[:1], *named) if isinstance(each, syntax.String))
    return sum(files.size_of(files.locate(workspace.folder, each.value)) for each in texts)


def _define_supplied(workspace: Workspace, statements: Sequence[syntax.Statement]) -> None:
    """Defines the data from Python that the model does not declare."""
    declared = {name.name: each for each in statements for name in each.defines}
    data = [name for name, each in declared.items() if isinstance(each, syntax.DataDefinition)]
    undeclared = [name for name in workspace.supplied if name not in data]
    mentions = _mentions(statements) if undeclared else {}
    for word in undeclared:
        whole = Span(Source(word, "<data>"), 0, len(word))
        if isinstance(declared.get(word), syntax.Unreadable):
            continue
        if word in declared or word in CONSTANTS:
            message = f"`{word}` is given as data, but means something else in the model"
            workspace.errors.append(Fault(whole, message))
        elif word in mentions:
            # Before the first character, so that every function sees it.
            name = workspace.declared[word] = syntax.Name(whole._replace(start=-1), word)
            _define(workspace, name, Data(workspace.supplied[word], mentions[word]))
        elif not any(isinstance(each, syntax.Unreadable) for each in statements):
            hint = did_you_mean(word, data or mentions)
            workspace.errors.append(Fault(whole, f"the model uses no data called `{word}`", hint))


def _mentions(statements: Sequence[syntax.Statement]) -> dict[str, Span]:
    """Where each name first stands."""
    found: dict[str, Span] = {}
    waiting = list[syntax.Syntax](reversed(statements))
    while waiting:
        node = waiting.pop()
        if isinstance(node, syntax.Name):
            found.setdefault(node.name, node.span)
        labelled = isinstance(node, syntax.Call | syntax.Keyword)
        waiting += reversed(syntax.children(node)[labelled:])
    return found


def as_data(evaluator: Evaluator, value: Value, censored: bool = False) -> Data:
    """Data, or a list of constants. With `censored`, some of the data may be only limits."""
    if isinstance(value, Data):
        if not censored:
            value.observations.require_exact(value.span)
        return value
    if not isinstance(value, Vector) or not value.items:
        fix = 'define it as in `data wind = read("wind.csv")`, or list it: `(81, 122, 175)`'
        raise Fault(value.span, f"`{value.span.quote}` is not data", fix)
    items = evaluator.in_one_unit(list(evaluator.numbers_in(value)), "make data of")
    values = np.array([evaluator.constant(item, "an observation") for item in items])
    if not (np.abs(values) <= LARGEST_OBSERVATION).all():
        raise Fault(value.span, "an observation is infinite or too large")
    found = evaluator.workspace.listed.setdefault(
        values.tobytes(), Observations(values, "the model")
    )
    return Data(found, value.span, items[0].unit)


def as_life_data(
    evaluator: Evaluator,
    times: Data,
    failed: syntax.Expression | None,
    counts: syntax.Expression | None,
    span: Span,
) -> Data:
    """The times, with any flags of failure and counts applied to them."""

    def column(written: syntax.Expression | None) -> Observations | None:
        if written is None:
            return None
        data = as_data(evaluator, evaluator.evaluate(written))
        if data.unit.powers:
            message = f"this must be plain numbers, but it is {data.unit.description}"
            raise Fault(written.span, message)
        return data.observations

    if failed is None and counts is None:
        return times
    known, key = times.observations.derived, (column(failed), column(counts))
    if key not in known:
        with blamed_on(span, DataError):
            known[key] = life_data(times.observations, *key)
    return Data(known[key], times.span, times.unit)


def confidence_of(evaluator: Evaluator, written: syntax.Expression | None) -> float:
    if written is None:
        return _DEFAULT_CONFIDENCE
    level = evaluator.plain_constant(written, "a confidence")
    if not _NEAREST <= level <= 1 - _NEAREST:
        fix = f"write `{level / 100:g}` or `{level:g} %`" if 1 < level < 100 else None
        raise Fault(written.span, f"a confidence is between 0 and 1, but this is {level:g}", fix)
    if level < 0.5:
        message = f"a confidence of {level:g} is more likely to miss than to hold"
        evaluator.workspace.warn(written.span, message, f"did you mean `{1 - level:g}`?")
    return level


def _read(workspace: Workspace, file: str, options: Options, span: Span) -> Observations:
    path = files.locate(workspace.folder, file)
    workspace.data_files.append(path)
    key = os.fspath(path), options
    if key not in workspace.readings:
        check_may_read(workspace, path, span)
        if workspace.bytes_to_read > MAX_DATA_TOTAL:
            raise TooLarge(span, f"a model reads at most {MAX_DATA_TOTAL:,} bytes of data in all")
        with blamed_on(span, DataError, f"{file}: "):
            workspace.readings[key] = read_column(files.file_content(path), file, options)
    return workspace.readings[key]


def _arguments(evaluator: Evaluator, call: syntax.Call) -> tuple[str, Options]:
    given = named_arguments(call, [_READ], ["file"])

    def text(name: str, allowed: Callable[[str], object], wanted: str) -> str | None:
        if (written := given.get(name)) is None:
            return None
        if not (isinstance(written, syntax.String) and allowed(written.value)):
            raise Fault(written.span, f"`{name}` must be {wanted}, in quotation marks")
        return written.value

    def count(name: str, least: int) -> int:
        number = evaluator.integer(given[name], f"`{name}`")
        if not least <= number <= MAX_DATA_ROWS:
            raise Fault(given[name].span, f"`{name}` must be from {least} to {MAX_DATA_ROWS:,}")
        return number

    def choice(name: str) -> str | int | None:
        written = given.get(name)
        word = written.name if isinstance(written, syntax.Name) else None
        bare = word is not None and word not in evaluator.workspace.named
        if written is None or bare or isinstance(written, syntax.String):
            return text(name, str.strip, "a position, or a name")
        return count(name, 1)

    file = text("file", str.strip, "a path") or ""
    separator = text("separator", _is_separator, 'one character such as ";", or "\\t"')
    decimal = text("decimal", (".", ",").__contains__, '"." or ","')
    skip = count("skip", 0) if "skip" in given else 0
    separator = "\t" if separator in _TABS else separator
    missing = tuple(
        each.value.strip()
        if isinstance(each, syntax.String)
        else evaluator.plain_constant(each, "a code")
        for each in items_of(given.get("missing"))
    )
    # A number matches however it is spelled, and so does one in quotation marks.
    missing += tuple(
        float(each) for each in missing if re.fullmatch(r"[-+]?\d+(\.\d*)?", str(each))
    )
    encoding = text("encoding", str.strip, 'the name of a code page, such as "cp1251"')
    has_no_codes = "missing" in given and not missing
    column, sheet = choice("column"), choice("sheet")
    return file, Options(column, sheet, separator, decimal, skip, missing, encoding, has_no_codes)


def _is_separator(text: str) -> bool:
    return text in _TABS or (len(text) == 1 and not text.isalnum() and text not in '".-+\0')
