"""Reads the link keys (rate, delay, loss...), which every scenario table that makes links takes.

Those tables are [[link]], [[channel]], [[tour]], [[plan]], [[tunnel]] and [mobility].
"""

from dataclasses import replace

from ferryd.daemon.common.units import parse_duration, parse_rate, parse_share, parse_size
from ferryd.daemon.config.toml_table import Table, between, one_or_more, whole_number
from ferryd.protocol.common.settings import MAX_FRAME_BYTES
from ferryd.protocol.wire.codec import MIN_LINK_MTU
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.testbed.channel.parameters import (
    CLASSES,
    Contention,
    EdcaParameters,
    Fading,
    LinkProfile,
)
from ferryd.testbed.channel.payload import rate_for

from .values import MAX_TIME, cargo_class, parse_time, probabilities

ONE_WAY_KEYS = (
    "rate", "payload_rate", "delay", "jitter", "queue", "loss", "fading", "duplication",
)  # fmt: skip
"""The link keys that apply to one direction, and so may also appear in a `back` table, which
describes the reverse direction."""
PROFILE_KEYS = (*ONE_WAY_KEYS, "mtu")
"""All the link keys. The MTU is the same in both directions."""
CONTENTION_KEYS = ("slot", "edca")
"""The keys for a shared channel's EDCA settings."""
MAX_FADING_LEVELS = 16
"""The most loss levels in a `fading` table: a sanity limit, far above the usual two."""
PAYLOAD_BYTES = 1000
"""The UDP payload size, over IPv4, that is assumed when a link's speed is given as goodput
(`payload_rate`). It matches a flow's default `size`."""

rate = between(parse_rate, "100bit", "10Gbit")
_delay = between(parse_duration, "0s", "1h")


def read_mtu(table: Table) -> int:
    if "baud" in table:
        return MAX_FRAME_BYTES  # on a serial line, 'mtu' is the modem's limit and is read with it
    return table.get("mtu", whole_number(MIN_LINK_MTU, 9000), 1500)


def read_carries(table: Table) -> CargoClass:
    return table.get("carries", cargo_class, CargoClass.BULK)


def read_profile(
    table: Table,
    mtu: int,
    default: LinkProfile,
    contention: Contention | None = None,
    per_payload_byte: float | None = None,
) -> LinkProfile:
    """Read one direction's link keys, taking missing ones from `default`. For a tunnel path,
    `per_payload_byte` is the bytes on the path for each byte of payload."""
    profile = replace(
        default,
        bytes_per_second=table.get("rate", rate, default.bytes_per_second),
        delay=table.get("delay", _delay, default.delay),
        jitter=table.get("jitter", _delay, default.jitter),
        queue_bytes=table.get(
            "queue", between(parse_size, f"{mtu + 14}B", "1GB"), default.queue_bytes
        ),
        duplication=table.get("duplication", parse_share, default.duplication),
    )
    if "fading" in table:
        table.forbid(["loss"], "is given beside 'fading', which has the losses")
        profile.loss, profile.fading = (
            0.0,
            _fading(table.table("fading", ("loss", "chances", "hold"))),
        )
    elif "loss" in table:
        profile.loss, profile.fading = table.require("loss", parse_share, ""), None
    if payload := table.get("payload_rate", rate, None):
        table.forbid(["rate"], "is given beside 'payload_rate'")
        needed = rate_for(payload / PAYLOAD_BYTES, PAYLOAD_BYTES + 28, mtu, contention)
        needed = payload * per_payload_byte if per_payload_byte else needed
        if needed is None:
            raise table.error("payload_rate", "leaves no time for contention; shorten 'slot'")
        profile.bytes_per_second = needed
    return profile


def read_both_directions(table: Table, mtu: int) -> tuple[LinkProfile, LinkProfile]:
    """Return the rate and impairments of the forward and the reverse direction. The reverse copies
    the forward, except for the keys in the `back` table."""
    forward = read_profile(table, mtu, LinkProfile())
    return forward, read_profile(table.table("back", ONE_WAY_KEYS), mtu, forward)


def read_contention(table: Table) -> Contention:
    default, edca = Contention(), table.table("edca", CLASSES)
    return Contention(
        table.get("slot", between(parse_duration, "1us", "100ms"), default.slot),
        tuple(edca.get(name, _access, a) for name, a in zip(CLASSES, default.classes, strict=True)),
    )


def _access(value: object) -> EdcaParameters:
    numbers = one_or_more(whole_number(1, 32767), 3)(value)
    if len(numbers) != 3 or numbers[1] > numbers[2]:
        raise ValueError("must be [AIFS, least window, greatest window], such as [3, 15, 1023]")
    return EdcaParameters(*numbers)


def _fading(table: Table) -> Fading:
    losses = table.require("loss", one_or_more(parse_share, MAX_FADING_LEVELS), '["0%", "70%"]')
    if len(losses) < 2:
        raise table.error("loss", 'must list two levels or more, such as ["0%", "70%"]')
    level_chances = table.get("chances", probabilities, (1 / len(losses),) * len(losses))
    if len(level_chances) != len(losses):
        raise table.error("chances", "must have one entry for each of 'loss'")
    hold = one_or_more(between(parse_time, "1ms", MAX_TIME), 2)
    holds = table.require("hold", hold, '["100ms", "200ms"]')
    if not holds:
        raise table.error("hold", "must be a duration, or the least and the greatest")
    return Fading(losses, level_chances, min(holds), max(holds))
