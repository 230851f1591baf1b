from dataclasses import replace

import pytest

from ferryd.daemon.errors import BadInputError
from ferryd.testbed.scenario import read as scenario

NODES = """
node = [
    { name = "west" },
    { name = "gw", role = "gateway" },
    { name = "bus", role = "mobile" },
]
"""


def flow(keys):
    return f'{NODES}flow = [{{ name = "f", from = "west", {keys} }}]'


def tour(keys):
    return f'{NODES}tour = [{{ stay = "1s", travel = "1s", {keys} }}]'


def test_the_demo_mobile_is_at_one_gateway_at_a_time():
    (bus,) = scenario.load("demo").tours
    stops = [getattr(bus.stop_at(second), "name", None) for second in range(1, 12, 2)]
    assert stops == [None, "west-gw", None, "east-gw", None, "west-gw"]


def test_a_copy_saved_on_windows_is_the_same_scenario(tmp_path):
    text = scenario.built_in()["demo"].read_text().replace("\n", "\r\n")
    copy = tmp_path / "copy.toml"
    copy.write_bytes(text.replace('from = "west"', 'From = "West"').encode("utf-16"))
    assert replace(scenario.load(str(copy)), name="demo") == scenario.load("demo")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("", "'node' is missing"),
        ('node = [{ name = "a" }, { name = "A" }]', "'node[2].name' is A, like an earlier"),
        (NODES + "duraton = 5", "did you mean 'duration'?"),
        (NODES + 'link = [{ between = ["west", "gww"] }]', "did you mean 'gw'?"),
        (NODES + 'link = [{ between = ["west"] }]', "two different nodes"),
        (NODES + 'link = [{ between = ["west", "bus"] }]', "other than a gateway"),
        (NODES + 'link = [{ between = ["west", "gw"], rate = 10 }]', "10Mbit"),
        (tour('mobile = "west", stops = ["gw"]'), "'tour[1].mobile' must name a node with role"),
        (tour('mobile = "bus", stops = []'), "'tour[1].stops' must name nodes with role"),
        (flow('to = "west", count = 1'), "must differ from 'from'"),
        (flow('to = "gw", count = 1, start = "2 min"'), "before the end of the run"),
        (flow('to = "gw"'), "'flow[1].count' is missing"),
        (flow('to = "gw", count = 1, ip = 5'), "must be 4 or 6"),
        (flow('to = "gw", kind = "file", interval = "1s"'), "means nothing for files"),
        (flow('to = "gw", kind = "file", size = "2GB"'), "from 0B to 1GB"),
    ],
    ids=lambda value: repr(value[-32:]),
)
def test_a_mistake_names_its_key(tmp_path, text, said):
    file = tmp_path / "wrong.toml"
    file.write_text(text)
    with pytest.raises(BadInputError) as raised:
        scenario.load(str(file))
    assert str(file) in str(raised.value)
    assert said in str(raised.value)
