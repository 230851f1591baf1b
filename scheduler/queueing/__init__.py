"""Queueing disciplines: sub-queues, active queue management, fair sharing and priorities."""
