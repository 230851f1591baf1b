"""The interface to the node at which a stick calls."""

from collections.abc import Callable
from typing import Concatenate, ParamSpec, Protocol, TypeVar

from ferryd.protocol.stick_stop import StickStop
from ferryd.store.store import Store

P = ParamSpec("P")
T = TypeVar("T")


class Site(Protocol):
    """A running node. Each call returns once its work is done, and the node has acted on it."""

    def node(self, job: Callable[[StickStop, float], T]) -> T:
        """Run a job on the node's thread. It gets the time too."""

    def store(
        self, job: Callable[Concatenate[Store, float, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T: ...

    def pause(self, seconds: float) -> None: ...

    def show(self, step: str, done: int, total: int) -> None:
        """Tell the user what is being done, and how many of its bytes have been."""
