"""Include and exclude patterns, as rsync(1) reads them."""

import re
from collections.abc import Iterable
from typing import NamedTuple

_TOKENS = re.compile(rb"\\.|\*\*+|\[[!^]?\]?(?:\[:\w+:\]|[^\]])*\]|.", re.DOTALL)
"""Splits a pattern into escapes, double stars, character classes and single bytes."""
_CLASSES = {
    b"alnum": rb"0-9A-Za-z",
    b"alpha": rb"A-Za-z",
    b"digit": rb"0-9",
    b"lower": rb"a-z",
    b"space": rb"\s",
    b"upper": rb"A-Z",
    b"xdigit": rb"0-9A-Fa-f",
}
"""The POSIX character classes that a pattern may name, as in [[:digit:]]."""


class Rule(NamedTuple):
    includes: bool
    expression: re.Pattern[bytes]  # searched for in "/PATH", with a final slash for a folder


def parse_rule(text: str, *, includes: bool = False) -> Rule:
    """Read one pattern, which may begin with "+ " or "- ". Raises ValueError."""
    if text[:2] in ("+ ", "- "):
        includes, text = text[0] == "+", text[2:]
    if text.startswith("./"):  # in rsync, such a pattern matches nothing
        text = text[1:]
    pattern, ending = text.encode(errors="surrogateescape"), rb"/?\Z"
    if pattern.endswith(b"/***"):
        pattern, ending = pattern.removesuffix(b"/***"), b"/"
    elif pattern.endswith(b"/"):
        pattern, ending = pattern.rstrip(b"/"), rb"/\Z"
    if not pattern:
        raise ValueError("a pattern must not be empty")
    start = rb"\A" if pattern.startswith(b"/") else b"" if pattern.startswith(b"**") else b"/"
    has_wildcards = bool(re.search(rb"[*?[]", pattern))
    body = (
        b"".join(map(_translate, _TOKENS.findall(pattern))) if has_wildcards else re.escape(pattern)
    )
    try:
        # The body may not take a folder's final slash, or "logs/*" would match "logs" itself.
        return Rule(includes, re.compile(start + body + rb"(?<!/)" + ending, re.DOTALL))
    except re.error as error:
        raise ValueError(f"'{text}' is no pattern: {error.msg}") from None


def parse_rules(text: str) -> list[Rule]:
    """Read a file of patterns, one on each line. Lines that begin with # or ; are comments."""
    rules = []
    for number, line in enumerate(map(str.strip, text.split("\n")), start=1):
        try:
            if line and line[0] not in "#;":
                rules.append(parse_rule(re.sub(r"^([+-])\s+", r"\1 ", line)))
        except ValueError as error:
            raise ValueError(f"line {number}: {error}") from None
    return rules


def is_excluded(rules: Iterable[Rule], path: bytes, *, is_folder: bool) -> bool:
    """The first rule that matches decides."""
    subject = b"/" + path + b"/" * is_folder
    return next((not rule.includes for rule in rules if rule.expression.search(subject)), False)


def _translate(token: bytes) -> bytes:
    if token.startswith(b"**"):
        return b".*"
    if token in (b"*", b"?"):
        return b"[^/]*" if token == b"*" else b"[^/]"
    if len(token) > 2:
        is_negated = token[1:2] in b"!^"
        members = re.sub(
            rb"\[:(\w+):\]|([\[\]^&~|]|-(?=-)|(?<=-)-)", _member, token[1 + is_negated : -1]
        )
        return b"(?!/)[" + b"^" * is_negated + members + b"]"
    return re.escape(token[-1:])


def _member(found: re.Match[bytes]) -> bytes:
    if found[1] and found[1] not in _CLASSES:
        raise ValueError(f"there is no character class [:{found[1].decode()}:]")
    return _CLASSES[found[1]] if found[1] else b"\\" + found[2]
