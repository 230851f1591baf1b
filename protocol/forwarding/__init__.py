"""The data plane for IP packets, which wait in memory."""
