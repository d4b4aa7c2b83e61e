"""Text files as people save them."""

import logging
import os
import re

from bs4.dammit import UnicodeDammit

from imprel.dsl.diagnostics import Diagnostic, ModelError, Place
from imprel.dsl.limits import MAX_CHARACTERS
from imprel.dsl.source import with_plain_line_ends

# MacRoman has the five bytes that Windows-1252 lacks. So one of these always fits, and the
# library never goes on to guess from statistics, which fails on short files of numbers.
_ENCODINGS = ["utf-8", "windows-1252", "mac-roman"]
# Python also has codecs for host names and for escapes.
_NO_CHARACTER_SET = re.compile("(?i)idna|puny|escape")
_BINARY = re.compile("[\x00-\x08]")
_DOCUMENTS = (b"%PDF-", b"{\\rtf", b"PK\x03\x04")
_MAX_BYTES = 4 * (MAX_CHARACTERS + 1)

# Given an empty file, the library would print that it had replaced characters.
logging.getLogger("bs4.dammit").addHandler(logging.NullHandler())


class NotTextError(ValueError):
    """The bytes are not plain text. The message completes "the file ..."."""


def encoding_of(content: bytes) -> str:
    """Gives the encoding in which `decode_text` reads these bytes, for one who decodes a stream."""
    return UnicodeDammit(content, user_encodings=_ENCODINGS).original_encoding or "utf-8"


def decode_text(content: bytes, encoding: str | None = None) -> str:
    """Gives the text of a file, with "\\n" for every line end.

    Without an encoding it goes by the byte-order mark, and then tries UTF-8 and Windows-1252.
    All Windows code pages agree on digits, signs and unaccented letters.
    """
    if encoding is None:
        text = UnicodeDammit(content, user_encodings=_ENCODINGS).unicode_markup or ""
    else:
        try:
            if _NO_CHARACTER_SET.search(encoding):
                raise LookupError("it is no character set")
            text = content.decode(encoding).removeprefix("\ufeff")
        except (LookupError, ValueError) as error:
            raise NotTextError(f"cannot be read as `{encoding}`: {error}") from None
    if content.startswith(_DOCUMENTS):
        raise NotTextError("is not plain text")
    if control := _BINARY.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise NotTextError(f"is not plain text: line {line} has the byte {ord(control[0])}")
    # Ctrl-Z ends files from some older Windows programs.
    return with_plain_line_ends(text.removesuffix("\x1a"))


def read_model_text(path: str | os.PathLike[str]) -> str:
    """The text of a model file. Whatever goes wrong is a ModelError."""

    def refusal(message: str, fix: str | None = None) -> ModelError:
        return ModelError([Diagnostic(Place(os.fspath(path)), message, fix)])

    try:
        with open(path, "rb") as file:
            content = file.read(_MAX_BYTES + 1)
    except FileNotFoundError:
        completed = f"{os.fspath(path)}.rel"
        fix = f"did you mean `{completed}`?" if os.path.isfile(completed) else None
        raise refusal("there is no such file", fix) from None
    except (OSError, ValueError) as error:
        if os.path.isdir(path):
            raise refusal("this is a folder, not a model file") from None
        reason = getattr(error, "strerror", None) or error
        raise refusal(f"the file cannot be read: {reason}") from None
    if len(content) > _MAX_BYTES:
        raise refusal(f"the file is too large: a model has at most {MAX_CHARACTERS:,} characters")
    try:
        return decode_text(content)
    except NotTextError as error:
        raise refusal(f"the file {error}", "save the model as plain text, in UTF-8") from None
