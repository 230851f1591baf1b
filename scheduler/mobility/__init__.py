"""A mobile that chooses its routes, and the stations that it calls at: decisions on counts alone.

All amounts are in packets. docs/mobility.md gives the rules and their reasons.
"""
