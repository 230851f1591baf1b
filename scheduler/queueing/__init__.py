"""Which packet goes next, and which is dropped: queues, fair shares and priorities."""
