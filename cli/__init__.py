"""The `ferry` command: arguments in, text out.

Private: no name in this package is a stable interface.
"""

__all__: list[str] = []
