"""What every layer of a node shares: ids, settings, events, drop reasons and sequence numbers."""
