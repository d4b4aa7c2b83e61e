"""Shows as text whatever a terminal or a page would obey or hide."""

import unicodedata


def printable(text: str, keep: str = "") -> str:
    """Spells control characters out, as in `\\x1b`, except those to keep. Any space is a space."""

    def visible(character: str) -> str:
        if character.isprintable() or character in keep:
            return character
        if character == "\t" or unicodedata.category(character) == "Zs":
            return " "
        return character.encode("unicode_escape").decode("ascii")

    return text if text.isprintable() else "".join(map(visible, text))
