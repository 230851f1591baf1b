"""The commands that set a node up: `ferry init`, `install` and `completion`."""
