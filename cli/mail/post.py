"""`ferry post`: hands messages to the daemon, and with `--wait` waits for their receipts."""

import argparse
import os
import sys
import time
from collections.abc import Iterator

from ferryd.cli.common.client import Daemon, recipients
from ferryd.cli.common.output import print_json, warn
from ferryd.cli.files.send import ask_expected, wait_for_delivery
from ferryd.cli.files.standard_input import read_input
from ferryd.client import BadInputError, Client, FerryError, NotRunningError
from ferryd.client._connection import NO_ANSWER_NOTICE, POLL_SECONDS
from ferryd.daemon.common.errors import printable
from ferryd.daemon.common.units import format_count
from ferryd.protocol.wire.mail import MAX_MESSAGE_BYTES


def post(node: Daemon, arguments: argparse.Namespace) -> int:
    """Returns 0 only if every message was accepted and, with --wait, delivered."""
    if arguments.lines and arguments.text != "-":
        raise BadInputError("--lines reads standard input, so give - in place of the text")
    client, ids = node.client(), {name: list[str]() for name in recipients(node, arguments)}
    try:
        for batch in _batches(arguments):
            for name, posted in ids.items():
                posted += _post(client, name, batch, len(posted), arguments)
    except FerryError as error:
        if count := min(map(len, ids.values())):
            raise type(error)(f"{error}; before that, {count:,} had been accepted") from None
        raise

    def say(text: str) -> None:
        if not arguments.json:
            print(printable(text), flush=True)

    for name, posted in ids.items():
        as_id = f" as {posted[0]}" if len(posted) == 1 else ""
        say(f"Accepted {format_count(len(posted), 'message')} for {name}{as_id}.")
        if posted and not arguments.json and (expected := ask_expected(node, posted[-1])):
            say(f"Expected to arrive {expected}.")
    is_done = True
    for name, posted in ids.items() if arguments.wait else ():
        if posted and (is_delivered := _wait(client, posted)):
            say(f"Delivered to {name}.")
        is_done &= not posted or is_delivered
    if arguments.json:
        first = next(iter(ids.values()))
        print_json({"version": 1, "id": first[0] if first else None, "ids": ids})
    return 0 if is_done else 1


def _post(
    client: Client, to: str, batch: list[bytes], done: int, arguments: argparse.Namespace
) -> list[str]:
    """Post the messages that follow the first `done`. A stream of lines outlasts the daemon."""
    key, numbers = arguments.key, range(done, done + len(batch))
    keys = key and ([f"{key}\n{n}" for n in numbers] if arguments.lines else [key])
    has_warned = False
    while True:
        try:
            return client.post_many(
                to,
                arguments.topic,
                batch,
                priority=arguments.priority,
                lifetime=arguments.lifetime,
                keys=keys or None,
                wait_for_room=arguments.wait or arguments.lines,
            )
        except NotRunningError:
            if not done:
                raise
            if not has_warned:
                warn(NO_ANSWER_NOTICE)
            has_warned = True
            time.sleep(POLL_SECONDS)


def _batches(arguments: argparse.Namespace) -> Iterator[list[bytes]]:
    """Yield the messages, as many at a time as have been read."""
    if arguments.text != "-":
        yield [os.fsencode(arguments.text)]
        return
    if sys.stdin is None:
        raise BadInputError("standard input is closed")
    rest = b""
    while block := read_input():
        rest += block
        if arguments.lines:
            *lines, rest = rest.split(b"\n")
            yield [line.removesuffix(b"\r") for line in lines]
        if len(rest) > MAX_MESSAGE_BYTES:
            raise BadInputError(
                "a message may have 1 MiB; for more, use `ferry send - --name NAME`"
            )
    if rest or not arguments.lines:
        yield [rest]


def _wait(client: Client, ids: list[str]) -> bool:
    """Messages arrive in order, so the last one's receipt comes at about the end. The others are
    then looked up together."""
    if not wait_for_delivery(client, ids[-1], {ids[-1]}):
        return False
    for send in dict.fromkeys(each.partition("-")[0] for each in ids[:-1]):
        states = {each["id"]: each["state"] for each in client.transfers(send)["transfers"]}
        undelivered = (each for each in ids if states.get(each, "delivered") != "delivered")
        if not all(wait_for_delivery(client, each, {each}) for each in undelivered):
            return False
    return True
