"""Mail: cargo that is addressed to a topic on a node, and waits in that node's mailbox.

A piece of mail travels like a file, with a topic in place of a path. Users' *messages* are mail,
and so are the updates of synced folders and the reports that answer them.
"""

import unicodedata

MAX_TOPIC_BYTES = 255  # the most that a one-byte length holds
MAX_MESSAGE_BYTES = 1 << 20
"""The largest message, 1 MiB. A listener gets each one whole, in memory."""
MAIL_DIGEST_BYTES = 8
"""How much of its SHA-256 a piece of mail carries. The digest only has to catch faults of disks and
memory, and on a slow radio each byte of it is sent twice."""
RESERVED_PREFIX = "$"
"""Topics that begin with this are ferryd's own, as they are a broker's in MQTT."""
UPDATE_PREFIX = "$sync/"
"""The start of the topics that carry the updates of synced folders. An update may have any size."""
WILDCARD = "#"
"""In a topic filter, stands for all further levels, as in MQTT."""


def check_topic(text: str) -> str:
    """Return a topic in its normal form, or raise ValueError. It is safe in a log line."""
    topic = unicodedata.normalize("NFC", text)
    if not topic or topic != topic.strip():
        raise ValueError("must not be empty, nor begin or end with a space")
    if not topic.isprintable() or WILDCARD in topic:
        raise ValueError(f"must hold only printable characters, and no '{WILDCARD}'")
    if len(topic.encode()) > MAX_TOPIC_BYTES:
        raise ValueError(f"must be at most {MAX_TOPIC_BYTES} bytes long")
    return topic


def check_filter(text: str) -> str:
    """Like `check_topic`, but the last level may be the wildcard, as in "sensors/#"."""
    if text == WILDCARD:
        return text
    if text.endswith(f"/{WILDCARD}"):
        return check_topic(text.removesuffix(WILDCARD)) + WILDCARD
    if WILDCARD in text:
        raise ValueError(f"may have '{WILDCARD}' only as its last level, as in 'sensors/#'")
    return check_topic(text)


def matches(topic_filter: str, topic: str) -> bool:
    """As in MQTT, "a/#" matches "a" too, and "#" leaves out the reserved topics."""
    if topic_filter == WILDCARD:
        return not topic.startswith(RESERVED_PREFIX)
    if topic_filter.endswith(WILDCARD):
        return f"{topic}/".startswith(topic_filter.removesuffix(WILDCARD))
    return topic == topic_filter
