"""The simulator: the lab's back end that runs the daemon's own nodes and stores in virtual time."""
