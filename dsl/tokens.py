"""Text to tokens, grouped by statement."""

import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from imprel.dsl.diagnostics import Diagnostic, ModelError, Place
from imprel.dsl.limits import MAX_CHARACTERS, MAX_TOKENS
from imprel.dsl.source import Source, Span

STATEMENT_WORDS = ("limit", "fn", "copula", "data", "extern", "observe", "solve")
RESERVED_WORDS = ("and", "or", "not", "for")
BRACKETS = {"(": ")", "[": "]", "{": "}"}
CLOSERS = frozenset(BRACKETS.values())

# Typographic characters from pasted text. Each maps to one character, so columns do not move.
_LOOKALIKES = {
    " ": "\t\v\f\xa0\u1680\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a"
    "\u200b\u200e\u200f\u202f\u205f\u2060\u3000\ufeff",
    "-": "\u2010\u2011\u2012\u2013\u2212\ufe63",
    "*": "×·⋅∙∗",
    "/": "÷∕⁄",
    "~": "∼˜",
    "^": "ˆ",
    '"': "“”„‟",
    "'": "‘’‚‛",
}
_PLAIN = {ord(odd): plain for plain, odds in _LOOKALIKES.items() for odd in odds}
_PLAIN |= {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # Full-width forms.
_LIGATURES = {code: unicodedata.normalize("NFKC", chr(code)) for code in range(0xFB00, 0xFB07)}
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_SPELLINGS = {"**": "^", "≤": "<=", "≥": ">=", "→": "->"}

_TOKEN = re.compile(
    rf"""
    (?P<skip>[ ]+|\#.*)
    |(?P<newline>\n+)
    |(?P<NUMBER>(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<STRING>"[^"\n]*"|'[^'\n]*')
    |(?P<superscript>⁻?[{_SUPERSCRIPTS}]+)
    |(?P<unknown>==|!=|=<|=>|:=|&&|\|\||\+/-)
    |(?P<symbol>\*\*|\.\.|<=|>=|->|[-+*/^()\[\]{{}},:=~<>%≤≥→])
    |(?P<NAME>°[CF]?|[^\W\d{_SUPERSCRIPTS}][^\W{_SUPERSCRIPTS}]*)
    |(?P<other>.)
    """,
    re.VERBOSE,
)
_REST_OF_NAME = re.compile(rf"[^\W{_SUPERSCRIPTS}]*")


@dataclass(slots=True)
class Token:
    # "NAME", "NUMBER", "STRING", "unknown", or the symbol or keyword itself.
    kind: str
    text: str
    span: Span
    # Lark's name for the kind, which is all that its parser reads of a token.
    type: str = ""


def statements(source: Source) -> Iterator[list[Token]]:
    """The tokens of each statement: one line, or more while a bracket is open."""
    for group, closed in _join(list(_lines(source)), _surely_starts_statement):
        # A bracket that is never closed must not swallow the definitions after it.
        for lines, _ in [(group, True)] if closed else _join(group, _likely_starts_statement):
            yield _with_keywords([token for line in lines for token in line])


def expression_tokens(source: Source) -> list[Token]:
    return _with_keywords([token for line in _lines(source) for token in line])


def _lines(source: Source) -> Iterator[list[Token]]:
    if len(source.text) > MAX_CHARACTERS:
        raise _too_large(source, f"{MAX_CHARACTERS:,} characters")
    text = source.text.translate(_PLAIN)
    line: list[Token] = []
    position = count = 0
    while found := _TOKEN.match(text, position):
        kind, start, position = found.lastgroup, position, found.end()
        if kind == "NAME":
            position = _end_of_name(text, position)
        if kind == "newline" and line:
            yield line
            line = []
        elif kind not in ("skip", "newline"):
            line += _tokens(kind, text[start:position], Span(source, start, position))
            count += 1
            if count > MAX_TOKENS:
                raise _too_large(source, f"{MAX_TOKENS:,} names, numbers and symbols")
    if line:
        yield line


def _too_large(source: Source, most: str) -> ModelError:
    message = f"the model is too large: it may have at most {most}"
    return ModelError([Diagnostic(Place(source.file), message)])


def _end_of_name(text: str, position: int) -> int:
    """Accents and vowel signs belong to a name, though `\\w` does not match them."""
    while position < len(text) and unicodedata.category(text[position]).startswith("M"):
        rest = _REST_OF_NAME.match(text, position + 1)
        position = rest.end() if rest else position + 1
    return position


def _tokens(kind: str | None, text: str, span: Span) -> list[Token]:
    match kind:
        case "NAME":
            name = unicodedata.normalize("NFC", text).translate(_LIGATURES)
            return [Token(name if name in RESERVED_WORDS else kind, name, span)]
        case "NUMBER":
            return [Token(kind, text, span)]
        case "STRING":
            return [Token(kind, span.source.text[span.start + 1 : span.end - 1], span)]
        case "symbol":
            return [Token(_SPELLINGS.get(text, text), text, span)]
        case "superscript":
            sign = [Token("-", text, span)] if text.startswith("⁻") else []
            digits = unicodedata.normalize("NFKC", text.removeprefix("⁻"))
            return [Token("^", text, span), *sign, Token("NUMBER", digits, span)]
    return [Token("unknown", text, span)]


def _join(
    lines: list[list[Token]], starts_statement: Callable[[Token, list[Token]], bool]
) -> Iterator[tuple[list[list[Token]], bool]]:
    """The lines of each statement, and whether its brackets are closed."""
    group: list[list[Token]] = []
    depth = 0
    for line in lines:
        if group and starts_statement(group[-1][-1], line):
            yield group, False
            group, depth = [], 0
        group.append(line)
        depth += sum((token.kind in BRACKETS) - (token.kind in CLOSERS) for token in line)
        if depth <= 0:
            yield group, True
            group, depth = [], 0
    if group:
        yield group, False


def _starts_with_keyword(tokens: list[Token]) -> bool:
    return tokens[0].text in STATEMENT_WORDS and [t.kind for t in tokens[:2]] == ["NAME", "NAME"]


def _is_observation(tokens: list[Token]) -> bool:
    """Any expression may follow the word, unless the statement defines something of that name."""
    if (tokens[0].kind, tokens[0].text) != ("NAME", "observe") or len(tokens) < 2:
        return False
    head = itertools.takewhile(lambda token: token.kind != "~", tokens)
    is_vector = tokens[1].kind == "[" and any(token.kind == ".." for token in head)
    return tokens[1].kind not in ("=", "~", ",") and not is_vector


def _surely_starts_statement(_previous: Token, line: list[Token]) -> bool:
    return _starts_with_keyword(line) or any(token.kind == "~" for token in line[1:])


def _likely_starts_statement(previous: Token, line: list[Token]) -> bool:
    return previous.kind not in (",", "(") and [token.kind for token in line[:2]] == ["NAME", "="]


def _with_keywords(tokens: list[Token]) -> list[Token]:
    """Marks the words that are keywords where they stand. Anywhere else they are names."""
    is_marked = tokens and (_starts_with_keyword(tokens) or _is_observation(tokens))
    opening = tokens[0].text if is_marked else None
    for index, token in enumerate(tokens):
        if token.kind == "NAME" and _is_keyword(tokens, index, opening):
            token.kind = token.text
    return tokens


def _is_keyword(tokens: list[Token], index: int, opening: str | None) -> bool:
    if index < 2:
        return index == 0 and opening is not None
    previous = tokens[index - 1].kind
    match tokens[index].text:
        case "in":
            return tokens[index - 2].kind == "for"
        case "on":
            return opening == "copula" and previous in (")", "NAME")
        case "increasing" | "decreasing":
            return opening == "extern" and previous in ("NAME", "NUMBER", "}", "%", ")", "]")
    return False
