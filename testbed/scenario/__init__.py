"""The model of a scenario (a test network and its traffic), and the readers of its TOML file."""
