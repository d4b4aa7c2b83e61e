"""Highlighting of the model language, for Pygments and all that is built on it."""

import re
from typing import Any, ClassVar

from pygments.lexer import RegexLexer, bygroups, default, include, words
from pygments.token import (
    Comment,
    Keyword,
    Name,
    Number,
    Operator,
    Punctuation,
    String,
    Text,
    Whitespace,
)

from imprel.dsl.tokens import RESERVED_WORDS, STATEMENT_WORDS

# Pygments' stubs leave it untyped.
_by_groups: Any = bygroups

_NAME = r"[^\W\d][\w\u0300-\u036f]*"
_SPACE = r"[^\S\n]"
_UNIT = Keyword.Type
_POWER = r"(?:(?:\^|\*\*)(?:[-+]?\d+|\([-+]?\d+(?:/\d+)?\)))?"
_UNIT_TEXT = rf"\{{[^{{}}#\n]*\}}|(?:°[CF]?|%|{_NAME}){_POWER}"


class ImprelLexer(RegexLexer):
    """Most words are keywords only where they stand: `12 in` is a length, `data = 3` a name."""

    name = "imprel"
    aliases: ClassVar[list[str]] = ["imprel"]
    filenames: ClassVar[list[str]] = ["*.rel"]
    mimetypes: ClassVar[list[str]] = ["text/x-imprel"]
    flags = re.MULTILINE

    tokens: ClassVar[dict[str, list[Any]]] = {
        "root": [
            (
                rf"^({_SPACE}*)(data)({_SPACE}+)({_NAME})",
                _by_groups(Whitespace, Keyword, Whitespace, Name),
                "after a value",
            ),
            (
                rf"^({_SPACE}*)(extern)({_SPACE}+)({_NAME})({_SPACE}*)(\()",
                _by_groups(Whitespace, Keyword, Whitespace, Name.Function, Whitespace, Punctuation),
                "arguments of an extern",
            ),
            (
                rf"^({_SPACE}*)({'|'.join(STATEMENT_WORDS)})(?={_SPACE}+[^\W\d])",
                _by_groups(Whitespace, Keyword),
            ),
            (rf"^({_SPACE}*)(observe)(?={_SPACE}+[-+.\d(\[])", _by_groups(Whitespace, Keyword)),
            (rf"\n|{_SPACE}+", Whitespace),
            (r"#.*", Comment.Single),
            (r"\"[^\"\n]*\"|'[^'\n]*'|“[^”\n]*”|‘[^’\n]*’", String),
            (r"(?:\d+(?:\.(?!\.)\d*)?|\.\d+)(?:[eE][-+]?\d+)?", Number, "after a value"),
            (
                rf"(for)(\s+)({_NAME})(\s+)(in)\b",
                _by_groups(Keyword, Whitespace, Name, Whitespace, Keyword),
            ),
            (words(RESERVED_WORDS, suffix=r"\b"), Operator.Word),
            (rf"(?<=\w{_SPACE})(?:on(?={_SPACE}+\w)|(?:in|de)creasing(?=\s*[,)]))", Keyword),
            (rf"{_NAME}(?={_SPACE}*\()", Name.Function),
            (r"(?:pi|inf)\b", Name.Constant),
            (_NAME, Name),
            (rf"(->|→)({_SPACE}*)(\()", _by_groups(Operator, Whitespace, Punctuation), "outputs"),
            (rf"(?:->|→)(?={_SPACE}*{_NAME}{_SPACE}*[\[:])", Operator, "named output"),
            (r"->|→", Operator, "after a value"),
            (r"\{[^{}#\n]*\}", _UNIT),
            (r"[)\]]", Punctuation, "after a value"),
            (r"[(\[{},:]", Punctuation),
            (r"\*\*|\.\.|<=|>=|[-+*/^=~<>≤≥×·÷−]", Operator),
            (r".", Text),
        ],
        "arguments of an extern": [
            (r":", Punctuation, "after a value"),
            (r"\)", Punctuation, "#pop"),
            include("root"),
        ],
        "outputs": [
            (
                r"((?:in|de)creasing)(\s*)(\()",
                _by_groups(Keyword, Whitespace, Punctuation),
                "arguments of an extern",
            ),
            (rf"{_NAME}(?=\s*[\[:])", Name),
            (r"\[", Punctuation, "index"),
            (_UNIT_TEXT, _UNIT),
            (r"\)", Punctuation, "#pop"),
            include("root"),
        ],
        "named output": [
            (rf"{_SPACE}+", Whitespace),
            (rf"{_NAME}(?={_SPACE}*[\[:])", Name),
            (r"\[", Punctuation, "index"),
            (r":", Punctuation, ("#pop", "after a value")),
            default("#pop"),
        ],
        "index": [(r"\]", Punctuation, "#pop"), include("root")],
        # The language has no implicit multiplication, so a name here is a unit or a keyword.
        "after a value": [
            (rf"{_SPACE}+", Whitespace),
            (r"(?:on|increasing|decreasing)\b", Keyword, "#pop"),
            (rf"(?!(?:{'|'.join(RESERVED_WORDS)})\b)(?:{_UNIT_TEXT})", _UNIT),
            default("#pop"),
        ],
    }
