"""The protocol of a visit by a route-choosing mobile (data mule) to a station (a gateway).

The decisions themselves are made in scheduler/mobility.
"""
