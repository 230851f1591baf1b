"""The host's network: UDP sockets, the TUN device, netlink and kernel routes."""
