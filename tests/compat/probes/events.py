"""Log each kind of event as JSON on standard error, once with each member of its enums.

Most events cannot be provoked at will, so they are constructed. Their classes are found through a
type annotation, so they may move between modules.
"""

import logging
from dataclasses import fields
from enum import Enum
from itertools import product
from types import NoneType, SimpleNamespace, UnionType
from typing import get_args, get_origin, get_type_hints

try:
    from ferryd.daemon.telemetry.log import configure, event_name
except ModuleNotFoundError:  # 0.1.0
    from ferryd.daemon.log import configure, event_name

PLAIN = {str: "text", int: 7, float: 0.5, bool: True, NoneType: None}


def samples(kind):
    if isinstance(kind, UnionType):
        return [sample for each in get_args(kind) for sample in samples(each)]
    if get_origin(kind) is tuple:
        return [tuple(samples(get_args(kind)[0]))]
    if isinstance(kind, type) and issubclass(kind, Enum):
        return list(kind)
    return [PLAIN.get(kind, SimpleNamespace())]


configure("probe", SimpleNamespace(is_json=True, level=logging.INFO))
for event in get_args(get_type_hints(event_name)["event"]):
    hints = get_type_hints(event)
    for values in product(*(samples(hints[field.name]) for field in fields(event))):
        logging.getLogger("ferryd").info("", extra={"event": event(*values)})
