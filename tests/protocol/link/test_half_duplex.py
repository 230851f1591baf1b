"""Urgent cargo on a slow shared channel that is busy with bulk files."""

from statistics import mean

import pytest

from support.scenarios import simulated


@pytest.mark.parametrize("directions", [["ab"], ["ab", "ba"]])
def test_an_urgent_file_crosses_a_busy_half_duplex_line_at_any_moment(directions):
    bulk = ", ".join(
        f'{{ name = "{a}{b}", kind = "file", from = "{a}", to = "{b}", size = "2MB", '
        'start = 30, priority = "bulk" }'
        for a, b in directions
    )
    summary = simulated(f"""duration = 1100
    node = [{{ name = ["a", "b"], role = "gateway" }}]
    channel = [{{ name = "air", nodes = ["a", "b"], rate = "9600bit" }}]
    flow = [{bulk}, {{ name = "alarm", kind = "file", from = "a", to = "b", size = "100B", \
        start = 100, interval = "47.3s", count = 20, priority = "urgent" }}]""").summary()
    assert max(f["arrived"] - f["sent"] for f in summary["flows"]["alarm"]["files"]) < 5


def test_equal_senders_do_not_starve_a_small_packet_on_a_half_duplex_line():
    text = """duration = 1200
    node = [{ name = ["a", "b"], role = "gateway" }]
    channel = [{ name = "air", nodes = ["a", "b"], rate = "9600bit" }]
    flow = [
        { name = "up", kind = "elastic", from = "a", to = "b", size = 1300, start = 30 },
        { name = "down", kind = "elastic", from = "b", to = "a", size = 1300, start = 30 },
        { name = "small", from = "a", to = "b", size = 50, interval = "47.3s", start = 100 },
    ]"""
    runs = [simulated(f"seed = {seed}\n{text}").summary()["flows"] for seed in range(5)]
    assert mean(flows["small"]["delay_mean"] for flows in runs) < 5.5  # one run gives 2.5 to 7
    for flows in runs:
        assert flows["up"]["bytes_per_second"] + flows["down"]["bytes_per_second"] > 860
