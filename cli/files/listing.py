"""Prints the list of transfers: a line for each send, or for each file."""

from collections import Counter
from collections.abc import Mapping, Sequence
from posixpath import commonpath, dirname
from typing import Any, TypeAlias

from ferryd.cli.common.rows import format_time, print_rows
from ferryd.daemon.common.errors import printable
from ferryd.daemon.common.units import format_count, format_size
from ferryd.protocol.wire.mail import RESERVED_PREFIX, UPDATE_PREFIX

from .progress import expected_text, state_details, state_name

MAX_FINISHED = 20
"""The most finished sends, and the most arrivals, that are listed unless `--files` is given."""
_STATE_ORDER = ("failed", "underway", "waiting", "cancelled", "delivered")
"""A send whose files are in several states shows the first of these."""
_SUMMED = ("bytes", "bytes_here", "bytes_arrived", "bytes_resent", "bytes_travelling")

_Item: TypeAlias = Mapping[str, Any]


def print_transfers(listing: _Item, *, by_file: bool, hides_delivered: bool) -> None:
    transfers = listing["transfers"]
    sends = transfers if by_file else list(map(_as_one_send, _by_send(transfers)))
    sends = [*sends, *map(_mail_as_one_send, filter(_is_shown, listing.get("mail", ())))]
    sends.sort(key=lambda each: each.get("accepted_at") or 0)
    shown = [each for each in sends if not (hides_delivered and each["state"] == "delivered")]
    finished = [each for each in shown if each["state"] in ("delivered", "cancelled")]
    hidden = set() if by_file else {each["id"] for each in finished[:-MAX_FINISHED]}
    _print_table(
        ("Id", "To", "Size", "Priority", "Sent", "State", "Expected", "Receipt", "Name"),
        [_row(each) for each in shown if each["id"] not in hidden],
    )
    incoming = (
        [[each] for each in listing["incoming"]] if by_file else _by_send(listing["incoming"])
    )
    _print_table(
        ("Arriving", "From", "Size", "Arrived", "Name"), list(map(_arriving_row, incoming))
    )
    arrived = [] if hides_delivered else listing.get("arrived", [])
    _print_table(
        ("Received", "From", "Size", "At", "Where"),
        list(map(_arrived_row, arrived if by_file else arrived[-MAX_FINISHED:])),
    )
    states = Counter(map(state_name, transfers))
    totals = ", ".join(f"{count:,} {state}" for state, count in states.items())
    if states:
        print(f"{format_count(len(transfers), 'file')}: {totals}.")
    elif not sends:
        print("Nothing sent from here." if incoming or arrived else "No transfers.")
    if hidden or (len(arrived) > MAX_FINISHED and not by_file):
        print("Older ones are left out; --files lists them.")
    print_outbox(listing.get("outbox"))


def print_outbox(outbox: _Item | None) -> None:
    if not outbox:
        return
    if outbox["files"]:
        print(f"Outbox: {format_count(outbox['files'], 'file')} not yet taken.")
    for line in outbox.get("waiting", []) + outbox["problems"]:
        print(printable(line))
    if more := outbox.get("more_problems"):
        print(f"The outbox has {format_count(more, 'more problem')}.")


def _by_send(transfers: Sequence[_Item]) -> list[list[_Item]]:
    sends: dict[str, list[_Item]] = {}
    for each in transfers:
        sends.setdefault(each["id"].partition("-")[0], []).append(each)
    return list(sends.values())


def _as_one_send(files: list[_Item]) -> _Item:
    """Sum up a send's files in the form of one."""
    first, states = files[0], Counter(each["state"] for each in files)
    open_files = [each for each in files if each["state"] in ("waiting", "underway")]
    times = [each.get("expected_seconds") for each in open_files]
    return {
        **first,
        **{key: sum(each[key] for each in files) for key in _SUMMED if key in first},
        "id": first["id"].partition("-")[0],
        "name": _common_name([each["name"] for each in files]),
        "state": _state_of(states),
        "states": states,
        "reason": next((each["reason"] for each in files if each["reason"]), None),
        "expected_seconds": None
        if None in times
        else max(filter(None, times), default=0 if times else None),
        "overdue": any(each.get("overdue") for each in files),
        "ended_at": max(each.get("ended_at") or 0 for each in files),
    }


def _mail_as_one_send(mail: _Item) -> _Item:
    name = _mail_name(mail["topic"], sum(mail["states"].values()))
    return {**mail, "name": name, "state": _state_of(mail["states"])}


def _is_shown(mail: _Item) -> bool:
    """The reports of synced folders are of interest only while they wait."""
    is_report = mail["topic"].startswith(RESERVED_PREFIX) and not mail["topic"].startswith(
        UPDATE_PREFIX
    )
    return not is_report or _state_of(mail["states"]) in ("waiting", "underway")


def _mail_name(topic: str, count: int) -> str:
    if topic.startswith(UPDATE_PREFIX):
        return f"{format_count(count, 'update')} of the synced folder {topic.rpartition('/')[2]}"
    if topic.startswith(RESERVED_PREFIX):
        return f"{format_count(count, 'report')} on a synced folder"
    return f"{format_count(count, 'message')} on {topic}"


def _state_of(states: Mapping[str, int]) -> str:
    return next(state for state in _STATE_ORDER if state in states)


def _common_name(names: list[str]) -> str:
    if len(names) == 1:
        return names[0]
    if folder := commonpath([dirname(name).lstrip("/") for name in names]):
        return f"{folder}/ ({format_count(len(names), 'file')})"
    return f"{names[0]} and {len(names) - 1:,} more"


def _row(send: _Item) -> tuple[str, ...]:
    states = send.get("states", {})
    counts = ", ".join(f"{n:,} {state_name({'state': state})}" for state, n in states.items())
    details = "; ".join(filter(None, (counts * (len(states) > 1), state_details(send))))
    return (
        send["id"],
        send["to"],
        format_size(send["bytes"]),
        send.get("priority", "normal"),
        format_time(send.get("accepted_at")),
        state_name(send),
        expected_text(send),
        format_time(send.get("ended_at") if send["state"] == "delivered" else None),
        f"{send['name']}  ({details})" if details else send["name"],
    )


def _arriving_row(files: list[_Item]) -> tuple[str, ...]:
    named = next((each for each in files if each["name"]), files[0])
    name = _common_name([each["name"] or named["name"] or "" for each in files])
    if named.get("is_mail"):
        name = _mail_name(named["name"], len(files))
    reason = next((each["reason"] for each in files if each.get("reason")), None)
    return (
        files[0]["id"] if len(files) == 1 else files[0]["id"].partition("-")[0],
        named["from"] or "?",
        *(format_size(sum(each[key] for each in files)) for key in ("bytes", "bytes_arrived")),
        (name if named["name"] else "(not known until its first chunk comes)")
        + (f"  ({reason})" if reason else ""),
    )


def _arrived_row(send: _Item) -> tuple[str, ...]:
    where = send["path"] + f"/ ({format_count(send['files'], 'file')})" * (send["files"] > 1)
    return (
        send["id"],
        send["from"],
        format_size(send["bytes"]),
        format_time(send["arrived_at"]),
        where,
    )


def _print_table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    if rows:
        print_rows(headings, rows)
        print()
