"""Lets a long-running command finish the step that it is in when SIGTERM comes."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager


class Stopping:
    """SIGTERM ends the program with status 0: at once, or in a `deferred` block by `is_asked`. A
    second one does not wait."""

    def __init__(self) -> None:
        self.is_asked = False
        self._is_deferred = False
        signal.signal(signal.SIGTERM, self._on_signal)

    @contextmanager
    def deferred(self) -> Iterator[None]:
        self._is_deferred = True
        try:
            yield
        finally:
            self._is_deferred = False

    def _on_signal(self, *_: object) -> None:
        if self.is_asked or not self._is_deferred:
            raise SystemExit(0)
        self.is_asked = True
