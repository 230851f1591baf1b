"""Other kernels, file systems and processors."""
