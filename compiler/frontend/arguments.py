"""Matches the arguments of a call with those that its function, law or copula takes."""

from collections.abc import Collection, Iterable, Sequence

from imprel.compiler.frontend.spellings import argument_hint
from imprel.compiler.laws import Form
from imprel.dsl import syntax
from imprel.dsl.hints import decimal_comma_fix
from imprel.dsl.source import Fault
from imprel.dsl.suggestions import listing


def unnamed_arguments(
    call: syntax.Call, counts: Collection[int] | None = None
) -> tuple[syntax.Expression, ...]:
    """The arguments of a call that takes no names: one of `counts` many, or else at least one."""
    name, count = call.function.name, len(call.positional)
    if call.keywords:
        raise Fault(call.keywords[0].name.span, f"`{name}` takes its arguments without names")
    if count in counts if counts is not None else count:
        return call.positional
    wanted = " or ".join(map(str, counts)) if counts else "at least 1"
    noun = "argument" if wanted.split()[-1] == "1" else "arguments"
    message = f"`{name}` takes {wanted} {noun}, not {count}"
    raise Fault(call.span, message, decimal_comma_fix(call.span))


def named_arguments(
    call: syntax.Call, forms: Sequence[Form], positional: Sequence[str] = ()
) -> dict[str, syntax.Expression]:
    """The arguments by name, in the order written. Their names fit one of the forms."""
    name = call.function.name
    choices = f"`{name}` takes {' or '.join(map(_signature, forms))}"
    if len(call.positional) > len(positional):
        if positional and not call.keywords:
            message = f"too many arguments for `{name}`"
            raise Fault(call.span, message, decimal_comma_fix(call.span) or choices)
        extra = call.positional[len(positional)]
        raise Fault(extra.span, f"this argument of `{name}` needs a name", choices)
    given = dict(zip(positional, call.positional, strict=False))
    known = [each for form in forms for each in (*form.required, *form.optional)]
    for keyword in call.keywords:
        word = keyword.name.name
        if word not in known:
            fix = argument_hint(name, word, known)
            raise Fault(keyword.name.span, f"`{name}` has no argument `{word}`", fix or choices)
        if word in given:
            raise Fault(keyword.name.span, f"`{word}` is given twice")
        given[word] = keyword.value
    if any(form.accepts(given) for form in forms):
        return given
    if any(set(given) <= {*form.required, *form.optional} for form in forms):
        raise Fault(call.span, f"`{name}` needs more arguments", choices)
    raise Fault(call.span, f"`{name}` cannot take {listing(given, 'and')} together", choices)


def distinct_names(declared: Iterable[syntax.Name]) -> tuple[str, ...]:
    """The names of the arguments in a definition, none of which may be repeated."""
    seen: dict[str, None] = {}
    for each in declared:
        if each.name in seen:
            raise Fault(each.span, f"there are two arguments called `{each.name}`")
        seen[each.name] = None
    return tuple(seen)


def _signature(form: Form) -> str:
    required = [f"{name}=" for name in form.required]
    return f"({', '.join([*required, *(f'[{name}=]' for name in form.optional)])})"
