"""The commands that show a running node: `ferry status` and `top`."""
