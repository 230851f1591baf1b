"""Congestion control for a tunnel's path: its window, its pacing and its loss rate."""
