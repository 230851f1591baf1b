"""Text that roff takes as it is."""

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


def escape(text: str) -> str:
    """So that what is copied from the page can be pasted into a shell."""
    return "".join(_SPECIAL.get(c, c) if c.isascii() else rf"\[u{ord(c):04X}]" for c in text)


def bold(text: str) -> str:
    return rf"\fB{escape(text)}\fR"


def italic(text: str) -> str:
    return rf"\fI{escape(text)}\fR"


def line(escaped: str) -> str:
    """One that is not taken for a request."""
    return rf"\&{escaped}" if escaped.startswith(".") or not escaped else escaped


def filled(escaped: str) -> list[str]:
    lines = textwrap.wrap(escaped, 76, break_long_words=False, break_on_hyphens=False)
    return [line(each) for each in lines]


def tagged(tag: str, *texts: str) -> list[str]:
    """Each text begins a line, indented under the tag."""
    body = [each for text in texts if text for each in (".br", *filled(text))]
    return [".TP", line(tag), *body[1:]]
