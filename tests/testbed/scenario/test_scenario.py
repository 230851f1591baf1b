"""Reading scenario files: ranges of names, `--set`, warnings and error messages."""

from dataclasses import replace

import pytest

from ferryd.daemon.common.errors import BadInputError
from ferryd.testbed.scenario import read as scenario
from support.scenarios import scenario_of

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


def link(keys):
    return f'{NODES}link = [{{ between = ["west", "gw"], {keys} }}]'


def channel(keys):
    return f'{NODES}channel = [{{ name = "air", nodes = ["west", "gw"], {keys} }}]'


def fault(keys):
    return f"{link('mtu = 1500')}\nfault = [{{ at = 1, {keys} }}]"


def test_a_range_names_many_nodes_and_along_joins_them_in_a_row():
    row = scenario_of('node = [{ name = "g{1..2}x{1..2}" }]\nlink = [{ along = "g{2..1}x{1..2}" }]')
    assert [node.name for node in row.nodes] == ["g1x1", "g1x2", "g2x1", "g2x2"]
    assert [link.name for link in row.links] == ["g2x1~g2x2", "g2x2~g1x1", "g1x1~g1x2"]


def test_a_nodes_own_settings_override_the_scenarios():
    nodes = 'node = [{ name = "a" }, { name = "b", routing = { memory = "2MB" } }]'
    one, other = scenario_of(nodes, "routing.memory=8MB", "routing.lifetime=2h").nodes
    assert (one.settings.memory_bytes, other.settings.memory_bytes) == (8e6, 2e6)
    assert other.settings.lifetime_seconds == 7200


@pytest.mark.parametrize(
    ("keys", "is_emulated"),
    [
        ('rate = "1Mbit", mtu = 600, queue = "9kB", up = 1, down = 1', False),
        ("loss = 0.00001", True),
        ('rate = "9600bit"', True),
        ('back = { delay = "1ms" }', True),
        ("up = 1, down = 1, packets = 9", True),
        ("up = 1, down = 1, silent = true", True),
    ],
)
def test_only_what_the_kernel_cannot_do_is_emulated(keys, is_emulated):
    assert scenario_of(link(keys)).links[0].is_emulated == is_emulated


def test_set_changes_keys_and_finds_entries_by_name_or_position():
    changes = ["duration=2 min", "Warmup = 30", "routing.mode=carry", "flow.LONG.weight=0.5"]
    changes += ["flow.2.size=500B", "tour.bus.stay='1s'", 'channel.east.hears=[["mid", "dst"]]']
    changed = scenario.load("ferry-line", changes, seed=7)
    long, short = changed.flows
    assert (changed.duration, changed.warmup, changed.seed) == (120, 30, 7)
    assert (long.weight, short.size, changed.schedules[0].stay) == (0.5, 500, 1)
    assert list(changed.links[1].hops()) == [(1, 2), (2, 1)]


def test_set_finds_a_name_that_holds_dots():
    changed = scenario_of('node = [{ name = "1.101" }]', "node.1.101.role=gateway")
    assert str(changed.nodes[0].role) == "gateway"


def test_set_finds_a_link_by_its_nodes():
    assert scenario_of(link("mtu = 1500"), "link.west~gw.mtu=600").links[0].mtu == 600


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (link('delay = "1h"'), "link west~gw has a round trip of"),
        (link('back = { rate = "1kbit" }'), "link west~gw is slower than 1,200 bit/s"),
        (link('up = 1, down = 1, start = "1h"'), "the first contact is at 60.0 min"),
        (fault('kill = "gw"').replace("at = 1", "at = 99"), "'duration' is over before 1 fault"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_valid_but_probably_mistaken_scenario_gets_a_warning(text, message):
    (warning,) = scenario_of(text).warnings
    assert message in warning


def test_a_shorter_run_gets_a_shorter_warm_up_and_says_so():
    short = scenario.load("line", ["duration=10"])
    assert short.warmup == 5
    assert short.warnings == ("'warmup' would outlast the run, so it is cut to 5 s",)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("duration", "write KEY=VALUE"),
        ("duraton=5", "with --set: unknown key 'duraton'; did you mean 'duration'?"),
        ("flow.lng.weight=1", "there is no flow 'lng'; did you mean 'long'?"),
        ("flow.long=1", "name one of its keys"),
        ("flow.long.weight=heavy", "'flow[1].weight' is \"heavy\", but must be a number"),
        ("duration.x=1", "'duration' is no table"),
        ("routing.mode=fast", "'routing.mode'"),
        ("warmup=2h", "'warmup' must end before the run does"),
    ],
)
def test_a_wrong_set_is_named(change, message):
    with pytest.raises(BadInputError) as raised:
        scenario.load("line", [change])
    assert message in str(raised.value)


def test_a_copy_saved_on_windows_is_the_same_scenario(tmp_path):
    text = scenario.built_in()["demo"].read_text().replace("\n", "\r\n")
    copy = tmp_path / "copy.toml"
    copy.write_bytes(text.replace('from = "west"', 'From = "West"').encode("utf-16"))
    assert replace(scenario.load(str(copy)), name="demo") == scenario.load("demo")


@pytest.mark.parametrize(
    ("text", "message"),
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
        (flow('to = "gw", kind = "file", rate = "1kB/s"'), "means nothing for files"),
        (flow('to = "gw", weight = 0'), "'flow[1].weight' is 0, but must be a number from"),
        (flow('to = "gw", rate = "1kbit", interval = 1'), "is given beside 'rate'"),
        (flow('to = "gw", count = 9, poisson = true'), "needs a 'rate'"),
        (flow('to = "gw", weight = 1, start = 5, stop = 5'), "must be after 'start'"),
        ('node = [{ name = "n{1..999}" }]', "at most 250 names"),
        ('node = [{ name = "n{1..200}" }, { name = "m{1..99}" }]', "more than 250"),
        (link("loss = 5"), "'link[1].loss' is 5, but must be a share, such as \"5%\""),
        (link('back = { delai = "1s" }'), "'link[1].back.delai'; did you mean 'delay'?"),
        (link("fading = { loss = [0, 0.5], chances = [0.5, 0.2], hold = 1 }"), "add up to 1"),
        (link("fading = { loss = [0, 0.5] }"), "'link[1].fading.hold' is missing"),
        (link("packets = 9"), "'link[1].packets' means nothing without 'up' and 'down'"),
        ('store.quota = "1MB"' + flow('to = "gw", kind = "file", size = "2MB"'), "'store.quota'"),
        (link("up = 9"), "'link[1].down' is missing"),
        (link('queue = "1kB"'), "from 1514B"),
        (channel("loss = 0.1"), "'channel[1].rate' is missing"),
        (channel('payload_rate = "1Gbit"'), "leaves no time for contention"),
        (channel('rate = "1Mbit", hears = [["west", "bus"]]'), "groups of the channel's nodes"),
        (channel('rate = "1Mbit", edca = { voice = [1, 7, 3] }'), "'channel[1].edca.voice'"),
        (tour('mobile = "bus", stops = "gw", moves = [[0.5, 0.5]]'), "1 rows of 1 chances"),
        (tour('mobile = "bus", stops = "gw", moves = "north"'), "'tour[1].moves'"),
        (fault("for = 1"), "one of 'kill', 'restart' and 'cut'"),
        (fault('cut = ["west", "bus"]'), "two nodes that share a link or channel"),
        (fault('cut = "west~g"'), "did you mean 'west~gw'?"),
        (fault('kill = "gw", silent = true'), "'fault[1].silent' means nothing for 'kill'"),
        (flow('to = "gw", kind = "file", size = "2GB"'), "from 0B to 1GB"),
    ],
    ids=lambda value: repr(value[-32:]),
)
def test_a_mistake_names_its_key(tmp_path, text, message):
    file = tmp_path / "wrong.toml"
    file.write_text(text)
    with pytest.raises(BadInputError) as raised:
        scenario.load(str(file))
    assert str(file) in str(raised.value)
    assert message in str(raised.value)
