"""Reads the fields of a request on the control socket, each with a check of its type."""

from collections.abc import Callable
from typing import Any, TypeVar

from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.config import routing
from ferryd.daemon.control_client import Document
from ferryd.scheduler.queueing.cargo_class import CargoClass

T = TypeVar("T")


def field(request: Document, key: str, kind: type[T], default: Any = None) -> T:
    """Return a field of a request, after checking its type and, for an integer, its range."""
    value = request.get(key, default)
    if not isinstance(value, kind) or (isinstance(value, int) and not 0 <= value < 1 << 62):
        raise BadInputError(f"the request needs a proper '{key}'")
    return value


def checked(subject: str, check: Callable[[Any], T], value: object) -> T:
    """Return what `check` makes of a value, and turn its ValueError into a BadInputError."""
    try:
        return check(value)
    except ValueError as error:
        raise BadInputError(f"the {subject} {error}") from None


def cargo_class(request: Document) -> CargoClass:
    return checked("priority", routing.cargo_class, request.get("priority", str(CargoClass.NORMAL)))
