"""Reading other tools' contact plans and traces. All the samples here are made up."""

import json
from math import inf

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ferryd.daemon.common.errors import BadInputError
from ferryd.testbed.plans import plan as plans
from ferryd.testbed.plans.read import read_plan
from support.netns.daemons import run

ION = """## begin ionadmin
1 1 ''
s
a contact -1 -1 1 1 0      # a registration
a contact 0 0 1 2 0 0.0
a contact +0 +3600 1 1 100000
# a contact +0 +5 8 9 1
a contact +10 +70 1 2 1000
a contact +10 +70 2 1 500 0.8
a contact +90 +80 1 2 1000
a range +0 +100 1 2 3
m production 1000000
@ +100
a contact +5 +15 3 1 2000
"""
HDTN = """{"contacts": [
  {"contact": 0, "source": 1, "dest": 2, "startTime": 0, "endTime": 60,
   "rateBitsPerSec": 8000, "owlt": 1},
  {"source": 2, "dest": 1, "startTime": 5, "endTime": 60, "rateBitsPerSec": "0"},
  {"source": 2, "dest": 3, "startTime": 70, "endTime": 80, "rate": 2},
  {"source": 2, "dest": 3, "startTime": 90, "endTime": 90, "rate": 2}
]}"""
ONE = """0.5 CONN p1 c2 up
3 C M1 p1 c2 1000
4 CONN c2 p1 up wifi
9 CONN c2 p1 down
10 CONN c2 p1 down
12 CONN p1 c2 down wifi
20 CONN p1 t3 up
50 DE M1 p1 c2
"""
HAGGLE = """1\t2\t100\t340\t1\t0
2\t1\t220\t460\t1\t0
1\t13\t500\t500\t1\t0
1\t2\t900\t800\t2\t560
"""
SAMPLES = pytest.mark.parametrize("text", [ION, HDTN, ONE, HAGGLE], ids=lambda text: text[:6])


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "plan").write_bytes(text.encode(encoding))
        return read_plan(tmp_path / "plan")

    return read


def two_way(start, end, one, other):
    return [(start, end, one, other, None, None), (start, end, other, one, None, None)]


def test_ion(read):
    plan = read(ION)
    assert plan.contacts == [
        (10, 70, "1", "2", 1000, 3),
        (10, 70, "2", "1", 500, 3),
        (105, 115, "3", "1", 2000, None),
    ]
    assert plan.warning == (
        "skipped 4 items with no contact: 1 registering a node (line 4); 1 hypothetical (line 5); "
        "1 from a node to itself (line 6); 1 ending no later than the start (line 10)"
    )


@pytest.mark.parametrize(
    ("text", "spans"),
    [
        ("a contact 2030/01/01-00:10:00 2030/01/01-00:20:00 1 2 9", [(0, 600)]),
        ("@ 2030/01/01-00:00:00\na contact +5 2030/01/02-00:00:00 1 2 9", [(5, 86400)]),
        ("@ +10\n@ +10\na contact +1 +2 1 2 9\n@ 0\na contact +1 +2 1 2 9", [(1, 2), (21, 22)]),
        ("a contact +5 2030/01/01-00:00:00 1 2 9", [(5, inf)]),
        ("a contact +1 +2 1 2 9\na contact +3 +4 1 2 9\nd contact +1 1 2", [(3, 4)]),
        ("a contact +1 +2 1 2 9\na contact +3 +4 1 2 9\nd contact * 1 2", []),
    ],
)
def test_ions_times(read, text, spans):
    assert [contact[:2] for contact in read(text).contacts] == spans


def test_ion_changes_rates_and_implies_a_range_only_from_the_lower_node(read):
    plan = read("""a contact +0 +9 2 10 5\na contact +0 +9 10 2 5\nc contact +0 2 10 7
        a range +0 +9 10 2 4""")
    assert [contact[2:] for contact in plan.contacts] == [("10", "2", 5, 4), ("2", "10", 7, None)]


def test_hdtn(read):
    plan = read(HDTN)
    assert plan.contacts == [
        (0, 60, "1", "2", 1000, 1),
        (5, 60, "2", "1", None, None),
        (70, 80, "2", "3", 250_000, None),
    ]
    assert "(contact 4)" in plan.warning


def test_one(read):
    plan = read(ONE)
    assert plan.contacts == two_way(0.5, 12, "c2", "p1") + two_way(20, inf, "p1", "t3")
    assert "1 already down (line 5)" in plan.warning
    last = plan.document()["contacts"][-1]
    assert (last["end"], last["open_ended"]) == (50, True)


def test_haggle(read):
    plan = read(HAGGLE)
    assert plan.contacts == two_way(100, 460, "1", "2") + two_way(500, 501, "1", "13")
    assert "(line 4)" in plan.warning


@pytest.mark.parametrize("separator", [",", ";", ", ", '","'])
def test_a_haggle_trace_may_come_from_a_spreadsheet(read, separator):
    text = "observer\tseen\tfirst\tlast\tnth\tgap\n" + HAGGLE
    assert read(text.replace("\t", separator)).contacts == read(HAGGLE).contacts


@SAMPLES
def test_a_file_reads_the_same_however_it_was_saved(read, text):
    upper_case = "".join(f" {line.upper().replace(' ', '  ')} \r\n" for line in text.splitlines())
    folded = [str(contact).lower() for contact in read(upper_case, "utf-16").contacts]
    assert folded == [str(contact).lower() for contact in read(text, "utf-8-sig").contacts]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no contacts in a known format"),
        ("a contact +0 +9 1 2", "read as ION: line 1 must have the form"),
        ("\na contact +0 soon 1 2 9", "line 2: a time is 'soon'"),
        ("a contact +0 2030/13/01-00:00:00 1 2 9", "must be +SECONDS or yyyy/mm/dd-hh:mm:ss"),
        ("a contact +0 +9 1 two 9", "a node is 'two'"),
        ('{"contacts": [{"source": 1', "not valid JSON"),
        ('{"links": []}', "no list 'contacts'"),
        ('{"contacts": [{"source": 1, "dest": 2, "startTime": 0}]}', "contact 1 has no 'endTime'"),
        (HDTN.replace("8000", "NaN"), "'rateBitsPerSec' is 'NaN'"),
        (HDTN.replace('"rate": 2', '"rate": 1e308'), "'rate' is too large"),
        ("1,5 CONN 1 2 up", "line 1: the time is '1,5'"),
        ("1 CONN 1 2 sideways", "line 1 must have the form"),
        ("1;2;100,5;340,5", "a time is '100,5'"),
        (HAGGLE + "1 2 3", "read as Haggle: line 5 must have the form"),
    ],
    ids=lambda value: value[-24:],
)
def test_what_cannot_be_read_is_named(read, text, message):
    with pytest.raises(BadInputError) as raised:
        read(text)
    assert message in str(raised.value)


def test_too_many_contacts_are_refused(read, monkeypatch):
    monkeypatch.setattr(plans, "MAX_CONTACTS", 3)
    with pytest.raises(BadInputError, match="more than 3 contacts"):
        read(HAGGLE)


@SAMPLES
@given(data=st.data())
def test_a_damaged_file_is_read_soundly_or_refused(tmp_path_factory, text, data):
    words, file = text.split(" "), tmp_path_factory.getbasetemp() / "damaged-plan"
    junk = st.sampled_from(["", "-1", "0", "1e999", "*", "@", "\n", "[", "null", "1/1", "٣"])
    for _ in range(3):
        words[data.draw(st.integers(0, len(words) - 1))] = data.draw(junk | st.text(max_size=3))
    file.write_text(" ".join(words), encoding="utf-8")
    try:
        document = read_plan(file).document()
    except BadInputError:
        return
    json.dumps(document, allow_nan=False)
    assert all(c["start"] < c["end"] and c["from"] != c["to"] for c in document["contacts"])


def test_the_command_shows_what_was_understood(tmp_path):
    file = tmp_path / "plan.txt"
    file.write_text(ION)
    result = run("ferry", "lab", "contacts", file, "--json")
    first = json.loads(result.stdout)["contacts"][0]
    assert first.items() >= {"from": "1", "to": "2", "end": 70, "bytes_per_second": 1000}.items()
    assert result.stderr.count("\n") == 1
    lines = run("ferry", "lab", "contacts", file).stdout.splitlines()
    assert lines[0].startswith("ION: 3 one-way contacts among 3 nodes")
    assert lines[3].split() == ["1", "2", "10", "70", "1", "kB/s", "3"]
