"""The control plane: the link-state database, its flooding, and the routes that follow from it."""
