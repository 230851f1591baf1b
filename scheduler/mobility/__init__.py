"""Route choice for a mobile (data mule), and pick-up rules for the stations that it visits.

A station, or stop, is a gateway on one of the mobile's vehicle routes. These modules work only
with queue lengths, never with the data itself.

All amounts are in packets. docs/mobility.md gives the rules and their reasons.
"""
