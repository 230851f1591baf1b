"""The data plane for files, whose parcels (like DTN bundles) wait on disk for custody transfer."""
