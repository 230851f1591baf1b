"""The random source that is passed into the protocol code, so that a seed can reproduce a
simulation."""

from collections.abc import Callable
from typing import TypeAlias

RandomBytes: TypeAlias = Callable[[int], bytes]
"""A function that takes a count and returns that many random bytes. The daemon passes
`os.urandom`."""
