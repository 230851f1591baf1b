"""The `ferry` command-line tool: it parses arguments, queries the daemon, and prints the results.

This package is private: no name in it is a stable interface.
"""

__all__: list[str] = []
