"""The lines of `ferry status` about keys, credentials and revocations."""

from collections.abc import Iterator, Mapping
from typing import Any

from ferryd.daemon.common.units import format_count
from ferryd.protocol.common.names import node_id


def identity_lines(status: Mapping[str, Any]) -> Iterator[str]:
    if identity := status.get("identity"):
        members = format_count(identity["members"], "member")
        ours, authority = identity["certificate"], identity["authority"]
        yield f"Credential: record {ours} of authority {authority}, which has {members}."
        yield from filter(None, [_migration(status)])
        yield from map(_revocation, identity["revocations"])
    elif names := _nodes_with(status, "both", "credential"):
        yield f"This node has only the shared key. Nodes with a credential: {names}."
    else:
        yield from filter(None, [_key_change(status)])
    if (accepted := status.get("accept_from")) is not None:
        known = {node_id(node["name"]) for node in status["directory"]}
        marked = (name + " (not heard of yet)" * (node_id(name) not in known) for name in accepted)
        yield f"Accepts cargo and packets from: {', '.join(marked) or 'no node'}."


def _nodes_with(status: Mapping[str, Any], *kinds: str) -> str:
    return ", ".join(node["name"] for node in status["directory"] if node.get("identity") in kinds)


def _migration(status: Mapping[str, Any]) -> str:
    """Describe how far the move from a shared key has come, or return "" once it is over."""
    if not status["identity"]["takes_shared_key"]:
        both = _nodes_with(status, "both")
        return f"The shared key is still taken by: {both}." if both else ""
    if waiting := _nodes_with(status, "shared_key"):
        return f"This node still takes the shared key. Not known to have a credential: {waiting}."
    return "This node still takes the shared key. All known nodes have a credential, so remove it."


def _revocation(revocation: Mapping[str, Any]) -> str:
    what = "The old credential of " * revocation["replaced"] + revocation["name"]
    heard, others = (", ".join(revocation[key]) for key in ("heard_by", "not_heard_by"))
    progress = f"Heard by: {heard or 'none'}. Not known to have heard: {others}"
    return f"{what} is revoked. {progress if others else 'All members have heard'}."


def _key_change(status: Mapping[str, Any]) -> str:
    """Describe the progress of a change of the network's pre-shared key, or return "" if none.

    A node advertises key fingerprints only while it holds both the old key and the new one.
    """
    nodes, ours = status["directory"], status.get("keys", [])
    if len(ours) < 2:
        both = [node["name"] for node in nodes if node.get("keys")]
        return f"Key: {ours[0]}. Two keys are held by: {', '.join(both)}." if both else ""
    others = [node["name"] for node in nodes if set(node["keys"]) != set(ours)]
    progress = (
        f"Not known to hold both: {', '.join(others)}" if others else "All known nodes hold both"
    )
    return f"Keys: {ours[0]}, and the old {ours[1]}. {progress}."
