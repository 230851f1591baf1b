"""What all parts of the store share: the disk interface, file helpers and problem reports."""
