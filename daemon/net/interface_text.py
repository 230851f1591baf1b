"""An interface's state in words, for the log and for `ferry status`."""

import logging

from ferryd.protocol.wire.codec import MIN_LINK_MTU

from .interfaces import Interface, State

_MASTER_ADVICE = {
    "openvswitch": "list the switch's internal port as the [[link]] instead",
    "vrf": "run ferryd under `ip vrf exec`",
}
"""Advice for the user whose interface is enslaved to a kind of device that ferryd cannot use."""


def describe_interface(interface: Interface) -> tuple[int, str]:
    """Returns a log level and a message."""
    subject = f"interface {interface.name}"
    subject += f", a port of {interface.master}," if interface.master else ""
    match interface.state:
        case State.UP if kind := interface.unusable_master:
            return logging.WARNING, (
                f"{subject} belongs to a master of the kind {kind}, which keeps its datagrams from "
                f"us; {_MASTER_ADVICE[kind]}"
            )
        case State.SHARED:
            return logging.INFO, f"{subject} is served by an earlier [[link]] with the same master"
        case State.UP if not interface.has_ipv6:
            subnets = ", ".join(str(each.network) for each in interface.ipv4)
            return logging.INFO, f"{subject} is up, without IPv6: neighbours must be in {subnets}"
        case State.UP:
            return logging.INFO, f"{subject} is up"
        case State.NO_ADDRESS:
            return logging.INFO, f"{subject} has no address and we may not add one; waiting for it"
        case State.SMALL_MTU:
            return logging.WARNING, f"{subject} needs an MTU of {MIN_LINK_MTU} or more"
        case State.UNUSED:
            return logging.INFO, f"{subject} is no longer a [[link]]"
        case State.DOWN:
            name = interface.master or interface.name
            return logging.INFO, f"{subject} is down; waiting for `ip link set {name} up`"
        case State.NO_CARRIER:
            return logging.INFO, f"{subject} has no carrier; waiting for it"
        case state:
            return logging.INFO, f"{subject} is {state}; waiting for it"
