"""Fuzz targets for the files that people write. Each must load, or draw a short error."""

import json
import os
from contextlib import contextmanager, suppress
from itertools import islice
from math import inf, isfinite

from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.config import keyfile, node_file
from ferryd.daemon.serial import ledger_file
from ferryd.daemon.serial.ledger_file import Moment
from ferryd.protocol.node import Node
from ferryd.testbed.plans.read import read_plan
from ferryd.testbed.scenario.read import load

from . import mutate, seeds
from .harness import noted

MAX_ERROR_CHARS = 3000
"""The longest error message, beyond what it quotes of the input. One may list 250 node names."""


@contextmanager
def _read_or_refused(what):
    longest = MAX_ERROR_CHARS + 3 * len(str(what))
    with noted(what):
        try:
            yield
        except BadInputError as error:
            assert len(str(error)) < longest, f"{error!s:.200}"  # noqa: PT017


def _changed(rng, documents):
    """Return one of `documents`, mutated, as TOML. The first is favoured: it has most keys."""
    document = rng.choice((documents[0], rng.choice(documents)))
    if rng.random() < 0.2:
        return mutate.as_file(rng, mutate.of_text(rng, mutate.toml_file(document)))
    return mutate.as_file(rng, mutate.toml_file(mutate.of_document(rng, document, documents)))


def node_files(rng, folder):
    """Load mutated node files. A node must start from any file that is accepted."""
    file = folder / "node.toml"
    for _ in range(100):
        file.write_bytes(data := _changed(rng, seeds.node_files()))
        with _read_or_refused(data):
            node_file.control_despite_mistakes(file)
        with _read_or_refused(data):
            loaded = node_file.load(file)
            list(loaded.warnings())
            node = Node(0.0, loaded.settings, (bytes(32),), rng.randbytes)
            node.interface_up(0.0, "air", 296)
            for port in loaded.settings.serial_links:
                node.serial_up(0.0, port.device)
            node.poll(0.0)
            json.dumps(
                node.mobile_agent.advice(1.0) if node.mobile_agent else None, allow_nan=False
            )
            loaded.read_keys()
    return 100


def key_files(rng, folder):
    file = folder / "key"
    for _ in range(200):
        text = keyfile.encode(rng.randbytes(32)).decode()
        damaged = mutate.of_bytes(rng, text.encode(rng.choice(("ascii", "utf-16"))))
        changed = mutate.as_file(rng, mutate.of_text(rng, text))
        file.write_bytes(data := rng.choice((damaged, changed)))
        with _read_or_refused(data):
            assert len(keyfile.read_key(file)) == 32
    return 200


def airtime_files(rng, _folder):
    """Decode damaged records of airtime, most of them with a good checksum."""
    now = Moment("boot", 5000.0)
    record = ledger_file.Record([(3000.0, 1.5), (-0.2, 0.25)], 1.125)
    good = ledger_file.encode(Moment("boot", 4000.0), {"/dev/a": record, "/dev/b": record})
    document = json.loads(good.partition(b" ")[2])
    for _ in range(300):
        body = json.dumps(mutate.of_document(rng, document, [document]), default=str).encode()
        sealed = (ledger_file.with_checksum(each) for each in (body, mutate.of_bytes(rng, body)))
        data = rng.choice((mutate.of_bytes(rng, good), *sealed))
        with noted(data):
            try:
                ports = ledger_file.decode(now, data)
            except ValueError:
                continue
            for spent in ports.values():
                assert all(isfinite(age) and 0 < airtime < inf for age, airtime in spent)
    return 300


def _use(scenario):
    """Read from the scenario what both of the lab's back ends read first."""
    for node in scenario.nodes[:10]:
        scenario.settings_of(node)
    for schedule in scenario.schedules[:10]:
        assert all(each.start <= each.end for each in islice(schedule.windows(1), 5))
    for flow in scenario.flows:
        list(islice(flow.departures(1), 3))


def scenarios(rng, folder):
    file = folder / "scenario.toml"
    (folder / "plan").write_text(seeds.PLANS[0])
    for _ in range(30):
        file.write_bytes(data := _changed(rng, seeds.scenarios()))
        with _read_or_refused(data):
            _use(load(str(file), is_for_namespaces=rng.random() < 0.2))
    return 30


def overrides(rng, folder):
    """Load a scenario with `--set` options that hold any bytes a command line can."""
    file, document = folder / "scenario.toml", seeds.scenarios()[0]
    file.write_text(seeds.SCENARIO)
    (folder / "plan").write_text(seeds.PLANS[0])

    def change():
        _, _, path = rng.choice(list(mutate.places(rng.choice([document] * 9 + others))))
        key = ".".join(str(step + 1) if isinstance(step, int) else step for step in path)
        text = f"{key}={rng.choice((str, mutate.as_toml))(mutate.value(rng))}"
        data = (mutate.of_text(rng, text) if rng.random() < 0.3 else text).encode()
        data = mutate.of_bytes(rng, data) if rng.random() < 0.2 else data
        return os.fsdecode(data.replace(b"\0", b""))

    others = rng.sample(seeds.scenarios(), 3)
    for _ in range(30):
        changes = [change() for _ in range(rng.randint(1, 2))]
        with _read_or_refused(changes):
            _use(load(str(file), changes))
    return 30


def plans(rng, folder):
    """Read mutated contact plans of each format, on their own and in a scenario."""
    file, scenario = folder / "plan", folder / "scenario.toml"
    scenario.write_text('node = [{ name = "{1..3}" }]\nplan = [{ file = "plan" }]')
    for _ in range(100):
        text = rng.choice(seeds.PLANS)
        with suppress(ValueError):
            if rng.random() < 0.5:
                text = json.dumps(mutate.of_document(rng, *[d := json.loads(text), [d]]))
        file.write_bytes(data := mutate.as_file(rng, mutate.of_text(rng, text)))
        with _read_or_refused(data):
            json.dumps(read_plan(file).document(), allow_nan=False)
            _use(load(str(scenario)))
    return 100
