"""Congestion control for one path of a tunnel: its cwnd, pacing and loss estimate.

The congestion window of a link that is not a tunnel is in protocol/link/congestion_window.py.
"""
