"""Sticks: removable disks that carry cargo between nodes. This package is private.

A stick is a mobile without a processor. docs/sticks.md is the manual, and docs/protocol.md has the
layout of its files.
"""
