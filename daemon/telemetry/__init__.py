"""What the daemon reports: its log, its events, Prometheus metrics and the key log."""
