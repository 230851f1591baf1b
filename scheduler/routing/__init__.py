"""Which neighbour gets a packet: distances, contact waits, congestion prices and back-pressure."""
