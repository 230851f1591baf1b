"""The receiving end of a synced folder. It runs in the daemon."""
