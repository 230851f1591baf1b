"""Tunnels: several UDP paths to one peer, bonded into one link with FEC. See docs/tunnels.md."""
