"""`ferry post` and `ferry listen`."""
