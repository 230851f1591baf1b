"""The bridge's session with its site's broker, over MQTT 5.

The session is persistent, and a publication is acknowledged only once ferryd has it on disk. So the
broker keeps whatever the bridge has not safely passed on.
"""

import argparse
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.common.textfile import read_text

from .batch import MAX_PROPERTIES_BYTES, Publication

ORIGIN = "ferryd-from"
"""The user property that names the node from which a publication was bridged. No bridge passes on
one that has it, so there are no loops however the sites are joined."""
MAX_UNACKNOWLEDGED = 1000
"""How many publications the broker may send before the first is acknowledged."""
MAX_RECONNECT_SECONDS = 10
"""The longest pause between two attempts to reach the broker, which is usually on this host."""
_NEVER_EXPIRES = 0xFFFFFFFF  # MQTT's value for a session without end
_CARRIED = (
    *("PayloadFormatIndicator", "MessageExpiryInterval", "ContentType", "ResponseTopic"),
    *("CorrelationData", "UserProperty"),
)
"""The properties of a publication that are meant for its subscribers."""


class Received(NamedTuple):
    publication: Publication
    acknowledge: Callable[[], None]
    is_kept: bool  # by the broker, until it is acknowledged: its QoS is above 0


class Broker:
    def __init__(
        self,
        client_id: str,
        arguments: argparse.Namespace,
        on_received: Callable[[Received], None],
        say: Callable[[str], None],
    ) -> None:
        """The two functions are called on the thread of the broker's connection."""
        self.fatal: str | None = None  # why the broker will never serve this bridge
        self._filters: list[str] = arguments.topic
        self._on_received = on_received
        self._say = say
        self._state = ""  # as last told to the user
        self._connections = 0
        self._outcomes: dict[int, ReasonCode] = {}  # of our publications, by packet id
        self._has_outcome = threading.Condition()
        self._client = client = paho.Client(
            CallbackAPIVersion.VERSION2, client_id, protocol=paho.MQTTv5, manual_ack=True
        )
        client.on_connect, client.on_connect_fail = self._connected, self._unreachable
        client.on_disconnect, client.on_subscribe = self._disconnected, self._subscribed
        client.on_message, client.on_publish = self._received, self._published
        client.reconnect_delay_set(max_delay=MAX_RECONNECT_SECONDS)
        uses_tls = _set_credentials(client, arguments)
        host, port = arguments.broker[0], arguments.broker[1] or (8883 if uses_tls else 1883)
        self._address = f"{host}:{port}"
        properties = _properties(PacketTypes.CONNECT)
        properties.SessionExpiryInterval = _NEVER_EXPIRES
        properties.ReceiveMaximum = MAX_UNACKNOWLEDGED
        client.connect_async(host, port, clean_start=False, properties=properties)
        client.loop_start()

    def close(self) -> None:
        self._state = "closed"
        self._client.disconnect()
        self._client.loop_stop()

    @property
    def trouble(self) -> str | None:
        return None if self._client.is_connected() else self._state or "no connection yet"

    def publish(self, publication: Publication, origin: str) -> int:
        """Publish with QoS 1, and return the packet's id for `outcome`."""
        properties = _properties(PacketTypes.PUBLISH)
        with suppress(Exception):  # paho raises many kinds for properties that are malformed
            theirs = _properties(PacketTypes.PUBLISH)
            theirs.unpack(publication.properties or b"\0")
            _copy_properties(theirs, properties)
        properties.UserProperty = (ORIGIN, origin)
        topic, payload, is_retained, _ = publication
        return self._client.publish(topic, payload, 1, is_retained, properties).mid

    def outcome(self, packet: int, timeout: float) -> ReasonCode | None:
        """Wait for the broker's answer to a publication. It is repeated after a reconnection."""
        with self._has_outcome:
            self._has_outcome.wait_for(lambda: packet in self._outcomes, timeout)
            return self._outcomes.pop(packet, None)

    def _tell(self, state: str) -> None:
        if self._state not in (state, "closed"):
            self._state = state
            self._say(state)

    def _connected(
        self, client: paho.Client, _: Any, __: Any, reason: ReasonCode, ___: Any
    ) -> None:
        if reason.is_failure:
            refusal = f"the broker at {self._address} refuses the bridge: {reason}"
            if self._connections or str(reason).startswith("Server"):  # busy, or unavailable
                self._tell(refusal)
            else:
                self.fatal = refusal
            return
        self._connections += 1
        # Retained publications come once, when the subscription is new, and not at each connection.
        options = SubscribeOptions(1, True, True, SubscribeOptions.RETAIN_SEND_IF_NEW_SUB)
        if self._filters:
            client.subscribe([(each, options) for each in self._filters])
        else:
            self._tell(f"connected to the broker at {self._address}")

    def _subscribed(self, _: Any, __: Any, ___: int, reasons: list[ReasonCode], ____: Any) -> None:
        for each, reason in zip(self._filters, reasons, strict=False):
            if reason.is_failure:
                self.fatal = f"the broker refuses a subscription to {each}: {reason}"
        self._tell(f"connected to the broker at {self._address}")

    def _unreachable(self, *_: Any) -> None:
        why = getattr(error := sys.exception(), "strerror", None) or error
        self._tell(f"cannot reach the broker at {self._address} ({why}); trying again")

    def _disconnected(self, *_: Any) -> None:
        if not self.fatal and self._state.startswith("connected"):
            self._tell(f"the broker at {self._address} has hung up; trying again")

    def _received(self, client: paho.Client, _: Any, message: paho.MQTTMessage) -> None:
        connection = self._connections

        def acknowledge() -> None:
            if connection == self._connections:  # or else the broker sends it again anyway
                client.ack(message.mid, message.qos)

        is_bridged = any(
            name == ORIGIN for name, _ in getattr(message.properties, "UserProperty", ())
        )
        # The session may still hold subscriptions that an earlier run of the bridge made.
        if is_bridged or not matches_any(self._filters, message.topic):
            return acknowledge()
        carried = _copy_properties(message.properties, _properties(PacketTypes.PUBLISH))
        packed = b"" if carried.isEmpty() else bytes(carried.pack())
        packed = packed if len(packed) <= MAX_PROPERTIES_BYTES else b""
        publication = Publication(
            message.topic, bytes(message.payload), bool(message.retain), packed
        )
        return self._on_received(Received(publication, acknowledge, message.qos > 0))

    def _published(self, _: Any, __: Any, packet: int, reason: ReasonCode, ___: Any) -> None:
        with self._has_outcome:
            self._outcomes[packet] = reason
            self._has_outcome.notify_all()


def matches_any(filters: list[str], topic: str) -> bool:
    return any(paho.topic_matches_sub(each, topic) for each in filters)


def _properties(packet_type: int) -> Any:
    make: Any = Properties  # paho gives it no types
    return make(packet_type)


def _copy_properties(source: Any, target: Any) -> Any:
    for name in _CARRIED:
        if hasattr(source, name):
            setattr(target, name, getattr(source, name))
    return target


def _set_credentials(client: paho.Client, arguments: argparse.Namespace) -> bool:
    """Returns whether the connection is to use TLS."""
    if arguments.username:
        file = arguments.password_file
        password = read_text(file, "write the password in it").partition("\n")[0] if file else None
        client.username_pw_set(arguments.username, password)
    if uses_tls := bool(arguments.tls or arguments.cafile):
        try:
            client.tls_set(arguments.cafile and str(arguments.cafile))
        except OSError as error:
            raise BadInputError(f"--cafile {arguments.cafile}: {error.strerror or error}") from None
    return uses_tls
