"""Makes a syntax node as the parser completes each rule, so nothing recurses."""

import math
from dataclasses import replace
from fractions import Fraction
from typing import Any, TypeAlias, TypeVar

import lark

from imprel.dsl import syntax
from imprel.dsl.hints import decimal_comma_fix
from imprel.dsl.limits import MAX_UNIT_POWER
from imprel.dsl.source import Fault, Span
from imprel.dsl.tokens import Token

# Tokens and finished nodes, in the order of the rule.
Parts: TypeAlias = list[Any]
Kind = TypeVar("Kind")


def _span(parts: Parts) -> Span:
    return parts[0].span.to(parts[-1].span)


def _all(kind: type[Kind], parts: Parts) -> tuple[Kind, ...]:
    return tuple(part for part in parts if isinstance(part, kind))


def _optional(kind: type[Kind], parts: Parts) -> Kind | None:
    return next(iter(_all(kind, parts)), None)


def _references(parts: Parts) -> tuple[syntax.Name | syntax.Indexed, ...]:
    return tuple(part for part in parts if isinstance(part, syntax.Name | syntax.Indexed))


def _name(token: Token) -> syntax.Name:
    return syntax.Name(token.span, token.text)


def _raised(unit: syntax.UnitText, power: Fraction) -> tuple[syntax.UnitFactor, ...]:
    return tuple(replace(factor, power=factor.power * power) for factor in unit.factors)


class Builder(lark.Transformer[Any, Any]):
    """One method for each rule of the grammar."""

    def definition(self, parts: Parts) -> syntax.Statement:
        return syntax.Definition(_span(parts), _name(parts[0]), parts[2])

    def unpacking(self, parts: Parts) -> syntax.Statement:
        for each in _all(syntax.Indexed, parts[:-1]):
            raise Fault(each.span, "a list is defined whole", "give each part a name of its own")
        return syntax.Unpacking(_span(parts), _all(syntax.Name, parts[:-1]), parts[-1])

    def variables(self, parts: Parts) -> syntax.Statement:
        targets, _, law = parts
        return syntax.VariableDefinition(targets[0].span.to(law.span), targets, law)

    def limit(self, parts: Parts) -> syntax.Statement:
        return syntax.LimitDefinition(_span(parts), _name(parts[1]), parts[3])

    def data(self, parts: Parts) -> syntax.Statement:
        return syntax.DataDefinition(_span(parts), _name(parts[1]), parts[3])

    def supplied_data(self, parts: Parts) -> syntax.Statement:
        unit = _optional(syntax.UnitText, parts)
        return syntax.DataDefinition(_span(parts), _name(parts[1]), None, unit)

    def function(self, parts: Parts) -> syntax.Statement:
        arguments = _all(syntax.Name, parts[:-1])
        return syntax.FunctionDefinition(_span(parts), _name(parts[1]), arguments, parts[-1])

    def extern(self, parts: Parts) -> syntax.Statement:
        arguments = _all(syntax.ExternArgument, parts)
        outputs = next((part for part in parts if type(part) is tuple), ())
        last = outputs[-1] if parts[-1] is outputs else parts[-1]
        span, provider = parts[0].span.to(last.span), _optional(syntax.Call, parts)
        return syntax.ExternDefinition(span, _name(parts[1]), arguments, outputs, provider)

    def outputs(self, parts: Parts) -> tuple[syntax.ExternOutput, ...]:
        return _all(syntax.ExternOutput, parts)

    def extern_output(self, parts: Parts) -> syntax.ExternOutput:
        target, unit = next(iter(_references(parts)), None), _optional(syntax.UnitText, parts)
        return syntax.ExternOutput(_span(parts), target, unit, _all(syntax.Monotone, parts))

    def monotone(self, parts: Parts) -> syntax.Monotone:
        return syntax.Monotone(_span(parts), parts[0].text, _references(parts))

    def extern_argument(self, parts: Parts) -> syntax.ExternArgument:
        direction = parts[-1].text if isinstance(parts[-1], Token) else None
        unit = _optional(syntax.UnitText, parts)
        return syntax.ExternArgument(_span(parts), parts[0], unit, direction)

    def copula(self, parts: Parts) -> syntax.Statement:
        word, family, _, members = parts
        return syntax.CopulaStatement(word.span.to(members[-1].span), family, members)

    def observe(self, parts: Parts) -> syntax.Statement:
        return syntax.Observe(_span(parts), parts[1], parts[3] if len(parts) > 2 else None)

    def solve(self, parts: Parts) -> syntax.Statement:
        return syntax.Solve(_span(parts), parts[1])

    def references(self, parts: Parts) -> tuple[syntax.Expression, ...]:
        return _all(syntax.Expression, parts)

    def chain(self, parts: Parts) -> syntax.Chain:
        operators = tuple(token.kind for token in parts[1::2])
        return syntax.Chain(_span(parts), tuple(parts[::2]), operators)

    def unary(self, parts: Parts) -> syntax.Unary:
        return syntax.Unary(_span(parts), parts[0].kind, parts[1])

    def with_unit(self, parts: Parts) -> syntax.WithUnit:
        return syntax.WithUnit(_span(parts), *parts)

    def string(self, parts: Parts) -> syntax.String:
        return syntax.String(parts[0].span, parts[0].text)

    def number(self, parts: Parts) -> syntax.Number:
        (token,) = parts
        value = float(token.text)
        if math.isinf(value):
            raise Fault(token.span, "this number is too large", "the largest is about 1.8e308")
        if value == 0 and token.text.lower().partition("e")[0].strip("0."):
            raise Fault(token.span, "this number is too small to tell from zero")
        return syntax.Number(token.span, value)

    def interval(self, parts: Parts) -> syntax.Interval:
        return syntax.Interval(_span(parts), _all(syntax.Expression, parts))

    def round_brackets(self, parts: Parts) -> syntax.Expression:
        if len(parts) == 3:
            return syntax.Group(_span(parts), parts[1])
        return syntax.List(_span(parts), _all(syntax.Expression, parts))

    def indexed(self, parts: Parts) -> syntax.Indexed:
        return syntax.Indexed(_span(parts), parts[0], _all(syntax.Expression, parts[1:]))

    def range(self, parts: Parts) -> syntax.IndexRange:
        return syntax.IndexRange(_span(parts), parts[0], parts[2])

    def name(self, parts: Parts) -> syntax.Name:
        return _name(parts[0])

    def call(self, parts: Parts) -> syntax.Call:
        positional, keywords = _all(syntax.Expression, parts[1:]), _all(syntax.Keyword, parts)
        if positional and keywords and positional[-1].span.start > keywords[0].span.start:
            late = next(each for each in positional if each.span.start > keywords[0].span.start)
            fix = decimal_comma_fix(keywords[0].span.to(late.span))
            raise Fault(late.span, "an argument that follows a named one needs a name too", fix)
        seen = set()
        for keyword in keywords:
            if keyword.name.name in seen:
                raise Fault(keyword.name.span, f"`{keyword.name.name}` is given twice")
            seen.add(keyword.name.name)
        return syntax.Call(_span(parts), parts[0], positional, keywords)

    def bare_call(self, parts: Parts) -> syntax.Call:
        return syntax.Call(parts[0].span, parts[0], (), ())

    def keyword(self, parts: Parts) -> syntax.Keyword:
        return syntax.Keyword(_span(parts), _name(parts[0]), parts[2])

    def weighted(self, parts: Parts) -> syntax.Weighted:
        return syntax.Weighted(_span(parts), parts[0], parts[2])

    def comprehension(self, parts: Parts) -> syntax.Comprehension:
        return syntax.Comprehension(_span(parts), parts[0], tuple(parts[1:]))

    def loop(self, parts: Parts) -> syntax.Loop:
        return syntax.Loop(_span(parts), parts[1], parts[3])

    def bare_unit(self, parts: Parts) -> syntax.UnitText:
        return self.unit_power(parts) if len(parts) > 1 else parts[0]

    def braced_unit(self, parts: Parts) -> syntax.UnitText:
        return syntax.UnitText(_span(parts), parts[1].factors, braced=True)

    def unit_product(self, parts: Parts) -> syntax.UnitText:
        factors = list(parts[0].factors)
        for operator, unit in zip(parts[1::2], parts[2::2], strict=True):
            factors += _raised(unit, Fraction(-1)) if operator.kind == "/" else unit.factors
        return syntax.UnitText(_span(parts), tuple(factors), braced=False)

    def unit_power(self, parts: Parts) -> syntax.UnitText:
        power = Fraction(parts[2].value).limit_denominator()
        return syntax.UnitText(_span(parts), _raised(parts[0], power), braced=False)

    def unit_name(self, parts: Parts) -> syntax.UnitText:
        (token,) = parts
        factor = syntax.UnitFactor(token.span, token.text, Fraction(1))
        return syntax.UnitText(token.span, (factor,), braced=False)

    def unit_one(self, parts: Parts) -> syntax.UnitText:
        (token,) = parts
        if token.text != "1":
            raise Fault(token.span, "the only number in a unit is 1, as in `{1/s}`")
        return syntax.UnitText(token.span, (), braced=False)

    def exponent(self, parts: Parts) -> syntax.Number:
        above, below, *_ = [*(float(part.text) for part in parts if part.kind == "NUMBER"), 1.0]
        if not (below and above / below <= MAX_UNIT_POWER):
            raise Fault(_span(parts), f"the power of a unit is at most {MAX_UNIT_POWER}")
        sign = -1 if any(part.kind == "-" for part in parts) else 1
        return syntax.Number(_span(parts), sign * above / below)
