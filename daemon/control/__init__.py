"""The daemon's end of the control socket, and the commands that it answers."""
