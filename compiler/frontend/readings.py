"""The arguments of `command(...)` that say where each output stands in what the program wrote."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from imprel.compiler.externs import Group, Reading
from imprel.compiler.frontend.arguments import named_arguments
from imprel.compiler.frontend.evaluator import Evaluator
from imprel.compiler.frontend.texts import as_text, inner_name, items_of
from imprel.compiler.frontend.values import Scalar, Vector
from imprel.compiler.laws import Form
from imprel.dsl import syntax
from imprel.dsl.source import Fault, Span
from imprel.dsl.suggestions import counted, did_you_mean, listing

_IN_TABLE = ("below", "file")
_WHOLE_COLUMN = [Form(("column",), _IN_TABLE)]
# Each way to read: its forms, and the argument that needs no name.
_READERS: dict[Any, tuple[list[Form], str]] = {
    "after": ([Form(("text",), ("file",))], "text"),
    "match": ([Form(("pattern",), ("file",))], "pattern"),
    "cell": ([Form(("column", "row"), _IN_TABLE), Form(("column", "key"), _IN_TABLE)], "column"),
    **dict.fromkeys(("column", "max", "min", "max_abs"), (_WHOLE_COLUMN, "column")),
}
_FOR_A_VECTOR = "a vector has one reader: `column`, `after`, `match`, or `cell` with a list of keys"


def compile_readings(
    evaluator: Evaluator, given: dict[str, syntax.Expression], outputs: Sequence[Group]
) -> tuple[Reading, ...]:
    """There is one for each output as it was declared, so a vector is read whole."""
    file, count = inner_name(given["output"]) if "output" in given else None, len(outputs)
    if "after" in given and "read" in given:
        raise Fault(given["after"].span, "give `after` or `read`, not both")
    if not (written := given.get("read") or given.get("after")):
        return (Reading("last line", file),) * count
    items = items_of(written)
    if len(items) != count:
        message = f"the black box has {counted(count, 'output')}, but this reads {len(items)}"
        fix = "declare each output, as in `-> (mm, MPa)`"
        has_vectors = any(each.is_vector for each in outputs)
        raise Fault(written.span, message, _FOR_A_VECTOR if has_vectors else fix)
    if "after" in given:
        return tuple(Reading("after", file, _label(each, "after")) for each in items)
    readings = tuple(_reading(evaluator, each, file) for each in items)
    for reading, output, item in zip(readings, outputs, items, strict=True):
        _check_fit(reading, output, item.span)
    return readings


def _check_fit(reading: Reading, output: Group, span: Span) -> None:
    """A reader must give as many numbers as its output has."""
    if isinstance(reading.key, tuple):
        if len(reading.key) != len(output.places) or not output.is_vector:
            size = counted(len(output.places), "element") if output.is_vector else "no elements"
            keys = counted(len(reading.key), "key")
            raise Fault(span, f"this is a list of {keys}, but `{output.name}` has {size}")
    elif reading.kind == "column" and not output.is_vector:
        fix = f"declare it as `{output.name}[1..n]`, or read one `cell`"
        raise Fault(span, f"a column is a vector, but `{output.name}` is one number", fix)
    elif output.is_vector and reading.kind not in ("after", "match", "column"):
        message = f"this reads one number, but `{output.name}` is a vector"
        raise Fault(span, message, _FOR_A_VECTOR)


def _reading(evaluator: Evaluator, call: syntax.Expression, file: str | None) -> Reading:
    kind: Any = call.function.name if isinstance(call, syntax.Call) else ""
    if not isinstance(call, syntax.Call) or kind not in _READERS:
        message = f"an output is read with {listing(_READERS)}"
        raise Fault(call.span, message, did_you_mean(kind, _READERS) or 'as in `after("tip =")`')
    forms, first = _READERS[kind]
    given = named_arguments(call, forms, [first])
    reading = Reading(kind, inner_name(given["file"]) if "file" in given else file)
    if kind == "after":
        return replace(reading, text=_label(given["text"], "after"))
    if kind == "match":
        return replace(reading, text=_pattern(given["pattern"]))
    if "below" in given:
        reading = replace(reading, text=_label(given["below"], "below"))
    if (row := given.get("row")) is not None:
        reading = replace(reading, row=_row(evaluator, row))
    if (key := given.get("key")) is not None:
        reading = replace(reading, key=_key(evaluator, key))
    return replace(reading, column=_column(evaluator, given["column"]))


def _key(
    evaluator: Evaluator, expression: syntax.Expression
) -> float | str | tuple[float | str, ...]:
    """A number or a text, or for a vector a list of them, which may be given by its name."""

    def number(value: Scalar) -> float:
        return evaluator.constant(evaluator.plain(value, "a key", "leave the unit out"), "a key")

    def one(item: syntax.Expression) -> float | str:
        is_text = isinstance(item, syntax.String)
        return as_text(item).value.strip() if is_text else number(evaluator.scalar(item))

    if isinstance(expression, syntax.List):
        return tuple(map(one, expression.items))
    is_named = isinstance(expression, syntax.Name | syntax.Indexed)
    if is_named and isinstance(value := evaluator.evaluate(expression), Vector):
        return tuple(map(number, evaluator.numbers_in(value)))
    return one(expression)


def _label(expression: syntax.Expression, word: str) -> str:
    if not (text := as_text(expression).value).strip():
        place = "just before the number" if word == "after" else "on a line above the table"
        raise Fault(expression.span, f"`{word}` is the text {place}")
    return text


def _pattern(expression: syntax.Expression) -> str:
    text = as_text(expression).value
    try:
        with warnings.catch_warnings(action="ignore"):
            groups = re.compile(text).groups
    except (re.error, OverflowError, RecursionError) as error:
        raise Fault(expression.span, f"this is not a regular expression: {error}") from None
    if groups != 1:
        fix = r'write `match("tip = (\S+)")`, and `(?:...)` for any other group'
        raise Fault(expression.span, "the pattern needs one group, around the number", fix)
    return text


def _row(evaluator: Evaluator, expression: syntax.Expression) -> int:
    if isinstance(expression, syntax.String):
        fix = f"write `key={expression.span.quote}` for the row that starts with it"
        raise Fault(expression.span, "`row` is a position", fix)
    if not (row := evaluator.integer(expression, "a row")):
        raise Fault(expression.span, "rows count from 1, or from -1 for the last")
    return row


def _column(evaluator: Evaluator, expression: syntax.Expression) -> int | str:
    column: int | str
    if isinstance(expression, syntax.String):
        column = expression.value.strip()
    else:
        column = max(evaluator.integer(expression, "a column"), 0)
    if not column:
        raise Fault(expression.span, "a column is a heading, or a position that counts from 1")
    return column
