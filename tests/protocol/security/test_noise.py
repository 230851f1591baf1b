"""Our Noise handshake against an independent implementation."""

import random

import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from noise.connection import Keypair, NoiseConnection

from ferryd.protocol.security.noise import (
    PROTOCOL_NAME,
    STATIC_PROTOCOL_NAME,
    Initiator,
    Responder,
    nonce,
    public_key,
)
from ferryd.protocol.wire.codec import RejectedError

PROLOGUE = b"prologue"


@pytest.fixture(params=range(3))
def secrets(request):
    rng = random.Random(request.param)
    return [rng.randbytes(32) for _ in range(3)]


def their_side(psk, secret, initiator):
    theirs = NoiseConnection.from_name(PROTOCOL_NAME)
    theirs.set_as_initiator() if initiator else theirs.set_as_responder()
    theirs.set_psks(psk)
    theirs.set_prologue(PROLOGUE)
    theirs.set_keypair_from_private_bytes(Keypair.EPHEMERAL, secret)
    theirs.start_handshake()
    return theirs


def check_transport(theirs, sending, receiving):
    for counter in range(3):
        sealed = ChaCha20Poly1305(sending).encrypt(nonce(counter), b"out", None)
        assert theirs.decrypt(sealed) == b"out"
        sealed = theirs.encrypt(b"in")
        assert ChaCha20Poly1305(receiving).decrypt(nonce(counter), sealed, None) == b"in"


@pytest.mark.filterwarnings("ignore:One of ephemeral keypairs")
def test_our_initiator_works_with_their_responder(secrets):
    psk, our_secret, their_secret = secrets
    ours = Initiator(psk, PROLOGUE, our_secret, b"hello")
    theirs = their_side(psk, their_secret, initiator=False)
    assert theirs.read_message(ours.message) == b"hello"
    payload, keys, _ = ours.finish(bytes(theirs.write_message(b"welcome")))
    assert payload == b"welcome"
    check_transport(theirs, keys.from_initiator, keys.from_responder)


@pytest.mark.filterwarnings("ignore:One of ephemeral keypairs")
def test_their_initiator_works_with_our_responder(secrets):
    psk, our_secret, their_secret = secrets
    theirs = their_side(psk, their_secret, initiator=True)
    ours = Responder(psk, PROLOGUE, bytes(theirs.write_message(b"hello")))
    assert ours.payload == b"hello"
    message, keys = ours.finish(our_secret, b"welcome")
    assert theirs.read_message(message) == b"welcome"
    check_transport(theirs, keys.from_responder, keys.from_initiator)


def test_another_key_or_prologue_is_rejected(secrets):
    psk, other_psk, secret = secrets
    message = Initiator(psk, PROLOGUE, secret, b"hello").message
    for wrong in ((other_psk, PROLOGUE), (psk, b"other")):
        with pytest.raises(RejectedError):
            Responder(*wrong, message)


def test_a_point_of_small_order_is_rejected(secrets):
    with pytest.raises(RejectedError):
        Initiator(secrets[0], PROLOGUE, secrets[1], b"").finish(bytes(48))


def their_side_with_static(secrets, static, initiator):
    theirs = NoiseConnection.from_name(STATIC_PROTOCOL_NAME)
    theirs.set_as_initiator() if initiator else theirs.set_as_responder()
    theirs.set_psks(secrets[0])
    theirs.set_prologue(PROLOGUE)
    theirs.set_keypair_from_private_bytes(Keypair.STATIC, static.private_bytes_raw())
    theirs.start_handshake()
    return theirs


@pytest.fixture
def statics(secrets):
    return [X25519PrivateKey.from_private_bytes(each[::-1]) for each in secrets[1:]]


def test_with_static_keys_our_initiator_works_with_their_responder(secrets, statics):
    ours = Initiator(secrets[0], PROLOGUE, secrets[1], b"hello", statics[0])
    theirs = their_side_with_static(secrets, statics[1], initiator=False)
    assert theirs.read_message(ours.message) == b"hello"
    payload, keys, remote = ours.finish(bytes(theirs.write_message(b"welcome")))
    assert (payload, remote) == (b"welcome", public_key(statics[1]))
    check_transport(theirs, keys.from_initiator, keys.from_responder)


def test_with_static_keys_their_initiator_works_with_our_responder(secrets, statics):
    theirs = their_side_with_static(secrets, statics[1], initiator=True)
    ours = Responder(secrets[0], PROLOGUE, bytes(theirs.write_message(b"hello")), has_statics=True)
    assert (ours.payload, ours.remote_static) == (b"hello", public_key(statics[1]))
    message, keys = ours.finish(secrets[1], b"welcome", statics[0])
    assert theirs.read_message(message) == b"welcome"
    check_transport(theirs, keys.from_responder, keys.from_initiator)
