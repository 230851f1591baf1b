"""The daemon's own nodes and stores, in virtual time."""
