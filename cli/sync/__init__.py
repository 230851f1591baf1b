"""`ferry sync`."""
