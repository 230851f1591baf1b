"""What all kinds of link share: retransmission, flow control and round-trip times."""
