"""Congestion control for one path of a tunnel: its cwnd, pacing and loss estimate."""
