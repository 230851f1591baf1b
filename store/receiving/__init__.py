"""Files addressed to this node, from their first chunk until they are in the inbox."""
