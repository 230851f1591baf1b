"""Authentication and encryption between neighbours: the Noise handshake and its sessions."""
