"""Arguments that are text in quotes, and the files that they name."""

import os
from pathlib import Path, PurePath

from imprel.dsl import syntax
from imprel.dsl.source import Fault, Span


def items_of(expression: syntax.Expression | None) -> list[syntax.Expression]:
    """One thing, or a list of them."""
    if isinstance(expression, syntax.List):
        return list(expression.items)
    if isinstance(expression, syntax.Group):
        return [expression.inner]
    return [expression] if expression else []


def as_text(expression: syntax.Expression) -> syntax.String:
    if not isinstance(expression, syntax.String):
        fix = "a list goes in round brackets" if isinstance(expression, syntax.Interval) else None
        raise Fault(expression.span, "text in quotes is needed here", fix)
    return expression


def as_texts(expression: syntax.Expression | None) -> list[syntax.String]:
    return [as_text(each) for each in items_of(expression)]


def inner_name(expression: syntax.Expression) -> str:
    """The name of a file in a run's working folder."""
    path = PurePath(as_text(expression).value)
    if path.anchor or ".." in path.parts or not path.parts:
        raise Fault(expression.span, "this must be a relative name with no `..` in it")
    return path.as_posix()


def existing(folder: Path, name: str, span: Span, folders: bool = False) -> Path:
    path = folder / name
    if not (os.path.isfile(path) or (folders and os.path.isdir(path))):
        raise Fault(span, f"there is no file `{name}`", "a path starts from the model's folder")
    return path
