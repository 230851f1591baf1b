"""What the commands share: finding the daemon, and printing."""
