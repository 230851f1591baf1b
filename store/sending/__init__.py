"""This node's own files, from when the store accepts them until their delivery is confirmed."""
