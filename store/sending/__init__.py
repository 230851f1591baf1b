"""This node's own files, from their acceptance until their receipt is back."""
