"""What the tests and benchmarks build their networks from."""
