"""The store's disk interface, implemented on a real Linux file system."""
