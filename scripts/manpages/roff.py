"""Escaping, fonts and line filling for roff."""

import textwrap

_SPECIAL = {
    "\\": r"\e",
    "-": r"\-",
    "'": r"\(aq",
    '"': r"\(dq",
    "`": r"\(ga",
    "^": r"\(ha",
    "~": r"\(ti",
}
"""The escape for each ASCII character that roff would interpret, or print as another glyph."""


def escape(text: str) -> str:
    """Escape text so that it prints literally, and can be pasted from the page into a shell."""
    return "".join(_SPECIAL.get(c, c) if c.isascii() else rf"\[u{ord(c):04X}]" for c in text)


def bold(text: str) -> str:
    return rf"\fB{escape(text)}\fR"


def italic(text: str) -> str:
    return rf"\fI{escape(text)}\fR"


def line(escaped: str) -> str:
    """Protect a line that roff would take for a request or a blank line."""
    return rf"\&{escaped}" if escaped.startswith(".") or not escaped else escaped


def filled(escaped: str) -> list[str]:
    lines = textwrap.wrap(escaped, 76, break_long_words=False, break_on_hyphens=False)
    return [line(each) for each in lines]


def tagged(tag: str, *texts: str) -> list[str]:
    """Return a tagged paragraph, in which each text starts a new line under the tag."""
    body = [each for text in texts if text for each in (".br", *filled(text))]
    return [".TP", line(tag), *body[1:]]
