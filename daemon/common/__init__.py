"""Small helpers that the daemon and the commands share."""
