"""Links on a local interface, Ethernet as well as radio, where beacons find the neighbours."""
