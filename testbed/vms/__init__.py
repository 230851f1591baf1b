"""Real daemons under systemd, in the virtual machines of vagrant/."""
