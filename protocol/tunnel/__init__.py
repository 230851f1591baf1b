"""Tunnels: several paths to one peer, coded into one good link. docs/tunnels.md explains them."""
