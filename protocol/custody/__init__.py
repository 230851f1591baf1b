"""The data plane for files, whose parcels wait on disk and move by custody transfer."""
