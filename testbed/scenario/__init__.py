"""The model of a scenario, and the readers of its TOML file."""
