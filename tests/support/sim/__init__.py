"""Networks in virtual time."""
