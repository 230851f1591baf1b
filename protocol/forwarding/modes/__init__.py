"""The routing modes: one policy for each, behind the interface in policy.py."""
