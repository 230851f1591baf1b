"""Checks that a directory entry (link-state advertisement) is its node's own word."""

from ipaddress import ip_network

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.security.keys import Purpose
from ferryd.protocol.security.trust import Trust
from ferryd.protocol.wire.codec import RejectedError

from .directory import Entry


def check_entry(trust: Trust, entry: Entry) -> None:
    """Raise RejectedError unless the entry is signed under its node's certificate in force and
    announces only what that allows, or needs no proof."""
    proof, record = entry.node.proof, trust.roster.latest.get(entry.id)
    if not (proof and record) or proof.certificate > record.serial:
        trust.check_unproven(entry.id, Drop.UNKNOWN_KEY if proof else Drop.BAD_SIGNATURE)
        return
    try:
        trust.check_signature(entry.id, Purpose.ENTRY, entry.signed_part, entry.signature)
    except RejectedError:
        if proof.certificate < record.serial and record.keys:
            raise RejectedError(Drop.OLD_ENTRY) from None
        raise
    if not all(map(record.covers, (*map(ip_network, entry.node.addresses), *entry.node.subnets))):
        raise RejectedError(Drop.BORROWED_ADDRESS)
