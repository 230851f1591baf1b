"""The random source that is passed into the core, so that a simulation repeats from its seed."""

from collections.abc import Callable
from typing import TypeAlias

RandomBytes: TypeAlias = Callable[[int], bytes]
"""Returns that many random bytes. The daemon passes `os.urandom`."""
