"""Valid files for the fuzzers to mutate: the shipped examples, the manual's, and a few more."""

import re
import tomllib
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[2]

NODE_FILE = """
name = "bus"
key_file = "network.key"
old_key_file = "old.key"
key_log = "keys.log"
role = "mobile"
address = ["10.77.0.1/16", "fd77::1/64"]
subnets = ["192.168.10.0/24"]
install_routes = false
device = "ferry7"
mtu = 1280
port = 7000
mark = 16
control = "control.sock"
control_group = "staff"
state_dir = "state"
link = [
    { interface = "wlan0", mtu = 600, rate = "300bit" },
    { serial = "tty", baud = 9600, framing = "kiss", rate = "1200bit", duty_cycle = "1%" },
    { serial = "/dev/a", baud = 50, mtu = 255, preamble = "1s", duplex = "full" },
]
relay = [{ port = 7478, to = "[2001:db8::1]:7477", rate = "2Mbit", rtt = "100ms" }]
weight = [{ to = "east", port = 22, weight = 3 }]
store = { quota = "1GB" }
log = { level = "debug", format = "json" }
metrics = { address = "127.0.0.1", port = 9000 }
mobility = { rule = "published", k = 10, kappa = 2, patience = "3h", packets = 100 }
routing = { lifetime = "1h", memory = "8MB", period = "1s", shadows = 5, queue_price = 0.1 }

[[route]]
name = "coast"
stops = ["a", "b"]
duration = "20 min"
cost = 2
pickup_cost = { a = 0.5 }
duty = "10%"

[[tunnel]]
peer = "hub"
mode = "fixed-fec"
redundancy = "20%"
paths = [{ remote = "hub.example.org:1", metered = true }, { remote = "fe80::1", interface = "a" }]
"""

SCENARIO = """
duration = "2s"
seed = 3
namespaces = { speed = 2, duration = "5s", warmup = "1s" }
node = [
    { name = "a{1..3}", cluster = "a", start = 0, routing = { memory = "2MB" } },
    { name = ["1", "2"], role = "gateway", cluster = "a", store = { quota = "1MB" } },
    { name = ["3", "bus", "drone", "w{1..2}"], role = "mobile" },
]
link = [
    { name = "l", along = ["a1", "1"], up = "1s", down = "1s", timing = "markov", packets = 9 },
    { between = ["a2", "2"], payload_rate = "9kB/s", jitter = "1ms", back = { loss = "5%" } },
    { between = ["w1", "bus"], up = 1, down = 1, noise = "9%", flicker = 2, carries = "urgent" },
    { between = ["a1", "a3"], duplex = "half", turnaround = 1, rate = "2kbit", rate_hint = true },
    { between = ["a1", "2"], baud = 9600, framing = "kiss", duty_cycle = "1%", lost_bytes = "1%" },
]
tunnel = [
    { between = ["a3", "2"], mode = "aimd", paths = [{ router = "priority", rate = "1Mbit" }] },
]
tour = [
    { mobile = "bus", stops = ["1", "2"], stay=1, travel=0, moves = [[0, 1], [1, 0]], until = 1 },
    { mobile = "bus", stops = "1", stay = 1, travel = 1, start = 1, miss = 0.1, flicker.drops = 2 },
]
walk = [{ mobiles = "w{1..2}", area = "9m", speed = [1, "2kn"], range = 5, gateways.1 = [0, 0] }]
route = [{ mobile = "drone", name = "r", stops = ["1", "2"], duration = "2s", stay = "0.5s" }]
plan = [{ file = "plan", names = { 1 = "1" }, skip = "0s", silent = true }]
flow = [
    { name = "u", from = "a1", to = "a2", rate = "9kB/s", poisson = true, ip = 6, stop = "1s" },
    { name = "f", kind = "file", from = "a1", to = "2", size = "1kB", count = 2, weight = 2 },
    { name = "g", kind = "file", from = "w1", to = "1", interval = "1s", priority = "urgent" },
    { name = "p", kind = "ping", from = "a3", to = "a2", count = 2, interval = "0.1s" },
]
fault = [
    { at = "1s", restart = "a1", wipe = true },
    { at = "1s", for = "0.5s", cut = ["a1", "a2"] },
    { at = 0, kill = ["a1", "a2"], for = "0.5s", every = "1s", until = "1 month" },
    { at = 0, cut = "l", silent = true },
]

[[channel]]
name = "air"
nodes = "a{1..3}"
rate = "6Mbit"
hears = [["a1", "a2"], ["a2", "a3"]]
edca = { voice = [2, 3, 7] }
fading = { loss = ["0%", "70%"], chances = [0.9, 0.1], hold = ["100ms", "200ms"] }
"""

PLANS = (
    "@ 2030/01/01-00:00:00\na contact +0 +60 1 3 1000 1.0\na range +0 +60 1 3 1\n"
    "a contact 2030/01/01-00:01:00 2030/01/01-00:02:00 3 1 500\nc contact +0 1 3 2000\n"
    "a contact -1 0 2 2 0\nd contact * 2 3\nd range +5 1 3\n",
    '{"contacts": [{"source": 1, "dest": 3, "startTime": 0, "endTime": 60, "owlt": 1,\n'
    '"rateBitsPerSec": 8000},\n'
    '{"source": 3, "dest": 2, "startTime": "1", "endTime": 9, "rate": 1}]}',
    "0 CONN 1 3 up\n0.5 C m1 1 3 100\n1.5 CONN 1 3 down\n1 CONN 2 3 up bt\n",
    "observer seen first last\n1 3 0 1 1 0\n3 1 1 1 2 40\n2 3 0.5 9\n",
    '"1";"3";"0";"2"\n2;3;1;5\n',
)


def _examples(folder):
    pages = (page.read_text() for page in sorted(ROOT.glob("docs/*.md")))
    blocks = [text for page in pages for text in re.findall(r"```toml\n(.*?)```", page, re.DOTALL)]
    files = [file.read_text() for file in sorted(ROOT.glob(f"{folder}/*.toml"))]
    return [tomllib.loads(text) for text in files + blocks]


@cache
def node_files():
    others = (each for each in _examples("configs") if "key_file" in each)
    return [tomllib.loads(NODE_FILE), *others]


@cache
def scenarios():
    others = (each for each in _examples("configs/scenarios") if "node" in each)
    return [tomllib.loads(SCENARIO), *others]
