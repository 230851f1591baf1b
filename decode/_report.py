"""Prints each datagram of a capture as it is dissected, and then a summary."""

import json
import sys
from collections.abc import Iterator
from itertools import chain

from ferryd.daemon.common.errors import printable
from ferryd.daemon.common.units import format_count

from . import _text
from ._dissector import Dissector
from ._keys import Reason
from ._plain import Plain
from ._savefile import Savefile

_ADVICE = {
    Reason.NO_KEY: "beacons, greetings and calls need the network key; add --key FILE",
    Reason.OTHER_KEY: "made with another network key, or damaged; give that key too, with --key",
    Reason.NO_KEY_LOG: "the network key cannot open welcomes, answers and sessions; set `key_log` "
    "in the file of one of the two nodes, capture again, and add --key-log FILE",
    Reason.NOT_LOGGED: "their keys are in no key log given; add the log of a node at either end "
    "that had `key_log` set. A welcome or answer that went unused is only in its sender's",
    Reason.DAMAGED: "the key that was logged for their index does not fit: damaged, or forged",
    Reason.CUT: "the capture holds only their beginning; capture again with `tcpdump -s 0`",
    Reason.TOO_SHORT: "too short for their kind, so a node would drop them too",
    Reason.OTHER_VERSION: "of another version of the protocol; decode them with that release",
}
"""The summary's explanation and advice for each reason that datagrams were not decrypted."""


def report(capture: Savefile, dissector: Dissector, *, as_json: bool, is_verbose: bool) -> None:
    """Print the datagrams and the summary. The summary is printed even after Ctrl-C or a damaged
    record, so the JSON is always complete."""
    datagrams = chain.from_iterable(map(dissector.read, capture))
    if as_json:
        print('{"version": 1, "datagrams": [', end="")
    try:
        for number, datagram in enumerate(datagrams):
            if as_json:
                print(("," if number else "") + "\n" + json.dumps(datagram), end="", flush=True)
            else:
                lines = [_text.line(datagram), *(_text.details(datagram) if is_verbose else ())]
                print("\n".join(lines), flush=True)
    except BrokenPipeError:
        raise
    except BaseException:
        _print_summary(dissector.summary() | {"is_cut": True}, as_json=as_json)
        raise
    _print_summary(dissector.summary() | {"is_cut": capture.is_cut}, as_json=as_json)


def _print_summary(summary: Plain, *, as_json: bool) -> None:
    if as_json:
        print(f'\n], "summary": {json.dumps(summary)}}}', flush=True)
    else:
        print("\n".join(map(printable, _summary_lines(summary))), file=sys.stderr)


def _summary_lines(summary: Plain) -> Iterator[str]:
    frames, count = format_count(summary["frames"], "frame"), summary["datagrams"]
    if count:
        opened = summary["opened"]
        yield (
            f"{format_count(count, 'datagram')} of ferryd in {frames}: "
            f"{opened:,} opened, {count - opened:,} sealed."
        )
    else:
        yield f"No datagram of ferryd in {frames}. If it uses another port, add --port N."
    for reason, sealed in summary["sealed"].items():
        yield f"  {sealed:,} {reason.replace('_', ' ')}: {_ADVICE[reason]}."
    if incomplete := summary["incomplete"]:
        yield f"Pieces of {format_count(incomplete, 'message')} could not be joined."
    for link_type, unread in summary["unknown_link_types"].items():
        yield (
            f"Skipped {format_count(unread, 'frame')} of link type {link_type}; "
            "capture with `tcpdump -i any`."
        )
