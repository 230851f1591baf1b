"""Mutators that make small changes to valid input: its bytes, its text, or a document's values."""

import json
import re
import struct
from copy import deepcopy
from datetime import date
from math import inf, nan

FLOATS = (0.0, -0.0, 1e-45, 1e-30, 1e-6, 0.5, 1.0, 3.0, 100.0, 1e6, 1e18, 1e30, 3.4e38)
"""Valid values for a 32-bit float field, up to the extremes of its range."""
_INVALID_FLOATS = (-1.0, inf, nan)
_LONG = 5000  # past Python's limits on digits and on recursion
WORDS = (
    "", " ", "0", "-1", "1", "2", "0.5", "1e308", "1e-320", "1e999", "nan", "inf", "9" * 15,
    "9" * 400, "9" * _LONG, "0x10", "\u0663", "\u00b2", "\0", "\n", "\x1b[2J", "\u202e", "\u00df",
    "\u0130", "\u017f", "\u212a", "a" * 64, "a" * 300, "a" * _LONG, " " * _LONG, "a." * 200, ".",
    "..", "/", "*", "-", "+0", "%", "0%", "100%", "0s", "1us", "7 days", "0B", "1TB", "0bit",
    "1kbit", "10Gbit", "1B/w", "{1..0}", "n{1..250}", "{0..999999}", "::", "::1", "[::1]:0",
    "0.0.0.0/0", "10.0.0.1/32", "fe80::1%x", "1.2.3", "[" * _LONG, "0001/01/01-00:00:00",
    "9999/12/31-23:59:59",
)  # fmt: skip
_VALUES = (
    *WORDS, 0, 1, -1, 2, 3, 255, 256, 65535, 65536, 10**9, 2**32, 2**62 - 1, 2**63, 10**400,
    0.0, 0.5, 1e-320, 1e308, inf, -inf, nan, True, False, [], [[]], [{}], {}, {"": {}},
)  # fmt: skip


def number(rng, size, near=0):
    """Return a number that fits `size` bytes: a boundary value, one close to `near`, or any."""
    top = 1 << 8 * size
    edge = rng.choice((0, 0, top >> 1, 1 << rng.randrange(8 * size)))
    choices = (edge + rng.randint(-1, 1), near + rng.randint(-3, 8), rng.randrange(top))
    return rng.choices(choices, (3, 6, 1))[0] % top


def float_bytes(rng):
    return struct.pack("!f", rng.choice(FLOATS if rng.random() < 0.97 else _INVALID_FLOATS))


def of_bytes(rng, data, within=None):
    """Mutate bytes. Most changes fall in the first `within` bytes, where the header fields are."""
    data = bytearray(data)
    for _ in range(rng.choice((1, 1, 1, 2, 4))):
        reach = min(within or len(data), len(data)) if rng.random() < 0.9 else len(data)
        at, size = rng.randint(0, reach), rng.choice((1, 1, 2, 4, 8))
        match rng.randrange(10):
            case 0:
                del data[at:]
            case 1:
                del data[at : at + size]
            case 2:
                data[at:at] = rng.randbytes(size)
            case 3:
                data[at:at] = data[at : at + rng.randint(1, 40)] * rng.choice((1, 30))
            case 4:
                data[at : at + 4] = float_bytes(rng)
            case _:
                near = int.from_bytes(data[at : at + size])
                data[at : at + size] = number(rng, size, near).to_bytes(size)
    return bytes(data)


def of_text(rng, text):
    """Mutate text by deleting, replacing or repeating words and line breaks."""
    for _ in range(rng.choice((1, 1, 2, 4))):
        pattern = r"([\w.+/:%-]+)" if rng.random() < 0.75 else r"(\n)"
        parts = re.split(pattern, text)
        at = rng.randrange(len(parts)) | (pattern != r"(\n)")
        parts[at : at + 1] = rng.choice(
            ([], [rng.choice(WORDS)], [rng.choice(WORDS)], rng.choices(parts, k=1),
             parts[at : at + 2] * 2)
        )  # fmt: skip
        text = "".join(parts)
    return text


def as_file(rng, text):
    """Encode text as UTF-8 or, one time in ten, in any Unicode encoding and perhaps damaged."""
    if rng.random() < 0.9:
        return text.encode()
    data = text.encode(rng.choice(("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")))
    return of_bytes(rng, data) if rng.random() < 0.7 else data


def places(value, path=()):
    """Yield (container, key or index, path) for every value within a document."""
    if not isinstance(value, dict | list):
        return
    for key in value if isinstance(value, dict) else range(len(value)):
        yield value, key, (*path, key)
        yield from places(value[key], (*path, key))


def value(rng):
    return deepcopy(rng.choice(_VALUES))


def of_document(rng, document, others):
    """Mutate a document. Keys and values are borrowed from `others`, so many results stay valid."""
    document = deepcopy(document)
    for _ in range(rng.choice((1, 1, 2, 3))):
        if not (own := list(places(document))):
            break
        holder, key, path = rng.choice(own)
        borrowable = list(places(rng.choice(others)))
        match rng.randrange(8):
            case 0:
                del holder[key]
            case 1:
                holder[key] = [holder[key], deepcopy(holder[key])][: rng.randint(1, 2)]
            case 2 if isinstance(holder, list):
                holder.append(deepcopy(holder[key]))
            case 2 | 3 if isinstance(holder, dict):
                alike = [
                    p
                    for p in borrowable
                    if len(p[2]) == len(path) and p[2][:-1][:1] == path[:-1][:1]
                ]
                donor, its_key, _ = rng.choice(alike or borrowable)
                holder[str(its_key)] = deepcopy(donor[its_key])
            case 4:
                donor, its_key, _ = rng.choice(own)
                holder[key] = deepcopy(donor[its_key])
            case 5 if isinstance(holder[key], str):
                holder[key] = of_text(rng, holder[key])
            case _:
                holder[key] = value(rng)
    return document


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{as_toml(k)} = {as_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    return str(value) if isinstance(value, float | date) else json.dumps(value)


def toml_file(document):
    return "".join(f"{as_toml(key)} = {as_toml(each)}\n" for key, each in document.items())
