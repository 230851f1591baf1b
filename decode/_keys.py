"""Decrypts and encrypts datagrams, with network keys and with session keys from key logs."""

import hmac
import os
import pathlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from enum import StrEnum, auto
from itertools import product

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from scapy.packet import Packet

from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.config import credential_file
from ferryd.daemon.config.keyfile import IsCredentialError, read_key
from ferryd.daemon.telemetry.keylog import SESSION, WELCOME
from ferryd.protocol.common.settings import KEY_BYTES
from ferryd.protocol.security.introduction import key_of
from ferryd.protocol.security.noise import (
    DH_BYTES,
    STATIC_BYTES,
    TAG_BYTES,
    Initiator,
    Responder,
    nonce,
)
from ferryd.protocol.wire.codec import PREAMBLE_BYTES, RejectedError

from ._datagrams import (
    Answer,
    Beacon,
    Call,
    Datagram,
    Greeting,
    Introduction,
    Path,
    Session,
    Welcome,
)
from ._keylog import KeyLog


class Reason(StrEnum):
    """Why a datagram could not be decrypted. docs/decode.md explains each reason."""

    NO_KEY = auto()
    OTHER_KEY = auto()
    NO_KEY_LOG = auto()
    NOT_LOGGED = auto()
    DAMAGED = auto()
    CUT = auto()
    TOO_SHORT = auto()
    OTHER_VERSION = auto()


class SealedError(Exception):
    """No key fits a datagram. `reason` says why, in the words of `ferry decode --json`."""

    def __init__(self, reason: Reason) -> None:
        super().__init__(reason.value)
        self.reason = reason


def _read_network_key(file: pathlib.Path) -> bytes:
    try:
        return read_key(file)
    except IsCredentialError:
        if key := credential_file.read(file, "").network:
            return key
        raise BadInputError(f"{file} has no network key; name a whole credential") from None


class Keys:
    """The network keys and key logs that are read from the given files. A key's file may be a
    credential."""

    def __init__(
        self, *keys: str | os.PathLike[str], logs: Iterable[str | os.PathLike[str]] = ()
    ) -> None:
        self._keys = [_read_network_key(pathlib.Path(file)) for file in keys]
        self._logs = [KeyLog(pathlib.Path(file)) for file in logs]

    def open(self, datagram: Datagram) -> Packet:
        """Decrypt a datagram and return its content as a layer, or raise SealedError."""
        if type(datagram) is Datagram:
            raise SealedError(Reason.OTHER_VERSION)
        if len(datagram.sealed) < TAG_BYTES:
            raise SealedError(Reason.TOO_SHORT)
        if isinstance(datagram, Greeting | Call):
            prologue = datagram.header[:PREAMBLE_BYTES]
            message = datagram.ephemeral + datagram.sealed
            for key, has_statics in product(self._network_keys(), (False, True)):
                with suppress(RejectedError):
                    noise = Responder(key, prologue, message, has_statics=has_statics)
                    return datagram.content.read(noise.payload)
        else:
            # Between nodes with credentials, a response has a static key before its payload.
            starts = (0, STATIC_BYTES) if isinstance(datagram, Welcome | Answer) else (0,)
            for (key, number, associated), start in product(self._ciphers(datagram), starts):
                with suppress(InvalidTag):
                    sealed = datagram.sealed[start:]
                    plain = ChaCha20Poly1305(key).decrypt(nonce(number), sealed, associated)
                    return datagram.content.read(plain)
        is_by_network_key = isinstance(datagram, Beacon | Greeting | Call | Introduction)
        raise SealedError(Reason.OTHER_KEY if is_by_network_key else Reason.DAMAGED)

    def seal(self, datagram: Datagram, content: Packet | bytes) -> Datagram:
        """Return a copy of `datagram` with `content` encrypted under the first applicable key.

        A handshake initiation (`Greeting` or `Call`) gets a fresh ephemeral key. Raise SealedError
        if there is no key.
        """
        sealed = datagram.copy()
        if isinstance(datagram, Greeting | Call):
            key, prologue = self._network_keys()[0], datagram.header[:PREAMBLE_BYTES]
            message = Initiator(key, prologue, os.urandom(DH_BYTES), bytes(content)).message
            sealed.ephemeral, sealed.sealed = message[:DH_BYTES], message[DH_BYTES:]
        else:
            key, number, associated = next(self._ciphers(datagram))
            sealed.sealed = ChaCha20Poly1305(key).encrypt(nonce(number), bytes(content), associated)
        return sealed

    def _ciphers(self, datagram: Datagram) -> Iterator[tuple[bytes, int, bytes]]:
        """Yield each candidate key, with the nonce's counter and the associated data."""
        if isinstance(datagram, Beacon):
            for key in self._network_keys():
                for_boot = hmac.digest(key, b"ferryd beacon" + datagram.boot, "sha256")
                yield for_boot, datagram.serial, datagram.header
        elif isinstance(datagram, Introduction):
            for key in self._network_keys():
                yield key_of(key, datagram.salt), datagram.place, datagram.header
        elif isinstance(datagram, Welcome | Answer):
            for secret in self._logged(WELCOME, datagram.index):
                yield secret[:KEY_BYTES], 0, secret[KEY_BYTES:]
        elif isinstance(datagram, Session | Path):
            for key in self._logged(SESSION, datagram.index):
                yield key, datagram.counter, datagram.header
        else:
            raise SealedError(Reason.OTHER_VERSION)

    def _network_keys(self) -> list[bytes]:
        if not self._keys:
            raise SealedError(Reason.NO_KEY)
        return self._keys

    def _logged(self, label: str, index: bytes) -> list[bytes]:
        if secrets := [secret for log in self._logs for secret in log.find(label, index)]:
            return secrets
        raise SealedError(Reason.NOT_LOGGED if self._logs else Reason.NO_KEY_LOG)


def network_keys(keys: Keys) -> list[bytes]:
    return keys._keys


def has_session_key(keys: Keys, index: bytes) -> bool:
    """Return whether any key log has this session index. This is not a method of `Keys`, so that it
    stays out of the public API."""
    return any(log.find(SESSION, index) for log in keys._logs)
