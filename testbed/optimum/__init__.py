"""Computes the best rates and cost that any algorithm could reach, by linear programming."""
