"""What the families of link cases share: a drawn case, and the checks on its run.

A *case* is one small scenario that tries a single link or channel. A *family* draws them by seed.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from ferryd.daemon.common.units import format_count
from ferryd.testbed.results.record import Record

from .deployment import Row, list_lines, toml_value


@dataclass(frozen=True, slots=True)
class Case:
    description: str
    keys: Row  # the scenario's top-level keys
    rows: dict[str, list[Row]]  # its lists, by name
    checkpoints: tuple[float, ...] = ()  # the times at which its checks look at the network

    def scenario_text(self, family: str, seed: int) -> str:
        keys = {"description": self.description, "seed": seed, **self.keys}
        lines = [f'# To judge it again: make campaign ARGS="--family {family} --only {seed}"']
        lines += [f"{key} = {toml_value(value)}" for key, value in keys.items()]
        return "\n".join([*lines, *list_lines(self.rows)]) + "\n"


@dataclass(frozen=True, slots=True)
class Check:
    test: str  # a key of the family's `tests`
    has_passed: bool
    figure: str  # what was measured, in a few words


@dataclass(frozen=True, slots=True)
class Family:
    name: str
    count: int  # the cases in a default campaign
    tests: Mapping[str, str]  # what each test asks, by its name; every case must pass
    draw: Callable[[int], Case]
    judge: Callable[[Record], Iterator[Check]]  # yields the tests that apply to the case


def check_delivery(record: Record) -> Check:
    copies = [file.copies for flow in record.flows.values() for file in flow.files.records]
    figure = f"{copies.count(1)} of {format_count(len(copies), 'file')} came once"
    return Check("delivery", set(copies) == {1}, figure)
