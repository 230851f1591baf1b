"""Authentication and encryption: between neighbours, and from a parcel's origin to its end."""
