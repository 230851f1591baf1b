"""Links on a local interface, wireless or wired, where neighbours are found by beacon."""
