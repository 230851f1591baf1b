"""Our HPKE, and the sealing of chunks, against an independent implementation."""

import random

import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from pyhpke import AEADId, CipherSuite, KDFId, KEMId, KEMKey

from ferryd.protocol.common.names import node_id
from ferryd.protocol.security.cargo import CargoSeals
from ferryd.protocol.security.hpke import Context
from ferryd.protocol.security.noise import public_key
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.parcel import Parcel, ParcelKind

SUITE = CipherSuite.new(KEMId.DHKEM_X25519_HKDF_SHA256, KDFId.HKDF_SHA256, AEADId.CHACHA20_POLY1305)
theirs = KEMKey.from_pyca_cryptography_key


@pytest.fixture(params=range(3))
def keys(request):
    rng = random.Random(request.param)
    return [X25519PrivateKey.from_private_bytes(rng.randbytes(32)) for _ in range(3)]


def test_they_open_what_we_seal(keys):
    sender, recipient, ephemeral = keys
    ours = Context.for_sender(ephemeral.private_bytes_raw(), sender, public_key(recipient), b"info")
    opener = SUITE.create_recipient_context(
        ours.enc, theirs(recipient), b"info", theirs(sender.public_key())
    )
    for number in range(300):
        assert opener.open(ours.seal(number, b"text", b"header"), b"header") == b"text"


def test_we_open_what_they_seal_in_any_order_and_only_from_that_sender(keys):
    sender, recipient, other = keys
    enc, sealer = SUITE.create_sender_context(
        theirs(recipient.public_key()), b"info", theirs(sender)
    )
    sealed = [sealer.seal(b"text %d" % number, b"header") for number in range(300)]
    ours = Context.for_recipient(enc, recipient, public_key(sender), b"info")
    for number in reversed(range(300)):
        assert ours.open(number, sealed[number], b"header") == b"text %d" % number
    with pytest.raises(RejectedError):
        Context.for_recipient(enc, recipient, public_key(other), b"info").open(
            0, sealed[0], b"header"
        )


def empty_chunk(number):
    ends = node_id("base"), node_id("hut")
    return Parcel.make(ParcelKind.CHUNK, *ends, bytes(12), number, 10**10)


def test_they_open_a_chunk_by_the_manual(certified):
    base, hut = certified.node("base"), certified.node("hut")
    data = CargoSeals(hut.node.trust).seal(empty_chunk(7), b"content").data
    header, body = data[4:41], data[41:]
    recipient, sender = base.credential.keys.sealing, hut.credential.keys.sealing.public_key()
    opener = SUITE.create_recipient_context(
        body[1:33], theirs(recipient), b"ferryd cargo", theirs(sender)
    )
    assert (body[0], body[33:35]) == (0x7F, bytes(2))
    assert opener.open(body[35:], header) == b"content"


def test_no_key_and_sequence_number_is_used_twice(certified):
    _, hut = certified.node("base"), certified.node("hut")
    seals, chunk, count = CargoSeals(hut.node.trust), empty_chunk(1), 2**16 + 10
    assert len({seals.seal(chunk, b"").body[:35] for _ in range(count)}) == count
