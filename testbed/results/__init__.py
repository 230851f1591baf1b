"""What a run measures, and the files that it is told in."""
