"""A run's measurements, and the tables, plots and files that report them."""
