"""What a scenario is, and how its file is read."""
