"""The keys that describe the air, which links, channels, tours and plans all take."""

from dataclasses import replace

from ferryd.daemon.common.units import parse_duration, parse_rate, parse_share, parse_size
from ferryd.daemon.config.toml_table import Table, between, one_or_more, whole_number
from ferryd.protocol.wire.codec import MIN_LINK_MTU
from ferryd.testbed.channel.parameters import CLASSES, Access, Air, Contention, Fading
from ferryd.testbed.channel.payload import rate_for

from .values import chances

ONE_WAY_KEYS = (
    "rate", "payload_rate", "delay", "jitter", "queue", "loss", "fading", "duplication",
)  # fmt: skip
AIR_KEYS = (*ONE_WAY_KEYS, "mtu")
CONTENTION_KEYS = ("slot", "edca")
MAX_LEVELS = 16
PAYLOAD_BYTES = 1000
"""`payload_rate` is for UDP datagrams of this size, over IPv4."""

rate = between(parse_rate, "1kbit", "10Gbit")
_delay = between(parse_duration, "0s", "1h")


def read_mtu(table: Table) -> int:
    return table.get("mtu", whole_number(MIN_LINK_MTU, 9000), 1500)


def read_air(
    table: Table,
    mtu: int,
    usual: Air,
    contention: Contention | None = None,
    per_payload_byte: float | None = None,
) -> Air:
    """`per_payload_byte` is what a tunnel's path carries for each."""
    air = replace(
        usual,
        bytes_per_second=table.get("rate", rate, usual.bytes_per_second),
        delay=table.get("delay", _delay, usual.delay),
        jitter=table.get("jitter", _delay, usual.jitter),
        queue_bytes=table.get(
            "queue", between(parse_size, f"{mtu + 14}B", "1GB"), usual.queue_bytes
        ),
        duplication=table.get("duplication", parse_share, usual.duplication),
    )
    if "fading" in table:
        table.forbid(["loss"], "is given beside 'fading', which has the losses")
        air.loss, air.fading = 0.0, _fading(table.table("fading", ("loss", "chances", "hold")))
    elif "loss" in table:
        air.loss, air.fading = table.require("loss", parse_share, ""), None
    if payload := table.get("payload_rate", rate, None):
        table.forbid(["rate"], "is given beside 'payload_rate'")
        needed = rate_for(payload / PAYLOAD_BYTES, PAYLOAD_BYTES + 28, mtu, contention)
        needed = payload * per_payload_byte if per_payload_byte else needed
        if needed is None:
            raise table.error("payload_rate", "leaves no time for contention; shorten 'slot'")
        air.bytes_per_second = needed
    return air


def read_both_ways(table: Table, mtu: int) -> tuple[Air, Air]:
    there = read_air(table, mtu, Air())
    return there, read_air(table.table("back", ONE_WAY_KEYS), mtu, there)


def read_contention(table: Table) -> Contention:
    usual, edca = Contention(), table.table("edca", CLASSES)
    return Contention(
        table.get("slot", between(parse_duration, "1us", "100ms"), usual.slot),
        tuple(edca.get(name, _access, a) for name, a in zip(CLASSES, usual.classes, strict=True)),
    )


def _access(value: object) -> Access:
    numbers = one_or_more(whole_number(1, 32767), 3)(value)
    if len(numbers) != 3 or numbers[1] > numbers[2]:
        raise ValueError("must be [AIFS, least window, greatest window], such as [3, 15, 1023]")
    return Access(*numbers)


def _fading(table: Table) -> Fading:
    losses = table.require("loss", one_or_more(parse_share, MAX_LEVELS), '["0%", "70%"]')
    if len(losses) < 2:
        raise table.error("loss", 'must list two levels or more, such as ["0%", "70%"]')
    its_chances = table.get("chances", chances, (1 / len(losses),) * len(losses))
    if len(its_chances) != len(losses):
        raise table.error("chances", "must have one entry for each of 'loss'")
    hold = one_or_more(between(parse_duration, "1ms", "7 days"), 2)
    holds = table.require("hold", hold, '["100ms", "200ms"]')
    if not holds:
        raise table.error("hold", "must be a duration, or the least and the greatest")
    return Fading(losses, its_chances, min(holds), max(holds))
