"""Calls between a mobile that chooses its routes and its stations. scheduler/mobility decides."""
