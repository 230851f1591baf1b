"""`ferry mqtt` between real brokers."""

import shutil
import signal
import subprocess

import pytest

from support.netns.daemons import ENVIRONMENT, TIMEOUT, wait_for
from support.netns.daily import Mosquitto, Station, bounce, start

pytestmark = pytest.mark.skipif(
    not all(
        shutil.which(each, path=ENVIRONMENT["PATH"]) for each in ("mosquitto", "mosquitto_pub")
    ),
    reason="mosquitto is not installed; run `make test` as root to install it",
)


def test_three_sites_that_bridge_everything_to_each_other_make_no_loop(net):
    boxes = net.line("abc")
    net.start()
    brokers = [Mosquitto(net, box) for box in boxes]
    heard = [broker.subscribe("#", "%t %p %P %R") for broker in brokers]
    for broker in brokers:
        others = [f"--to={box.name}" for box in boxes if box is not broker.box]
        broker.bridge("--topic", "#", *others)
    brokers[0].bridge("--topic", "#", "--to", "b", "--channel", "second")
    properties = (
        "-D",
        "publish",
        "user-property",
        "k",
        "v",
        "-D",
        "publish",
        "response-topic",
        "r",
    )
    brokers[2].publish("wind", "4.2", "-r", *properties)
    wait_for(lambda: all(each() for each in heard), "the publication")
    brokers[0].publish("end", "now")
    wait_for(lambda: all(any("end" in line for line in each()) for each in heard), "the next one")
    assert heard[0]() == ["wind 4.2 k:v ferryd-from:c r", "end now  "]
    assert [len(each()) for each in heard] == [2, 2, 2]
    retained = boxes[1].run("mosquitto_sub", "-t", "wind", "-C", 1, "-W", TIMEOUT)
    assert retained.stdout == "4.2\n"


def test_nothing_is_lost_across_the_ferry_while_bridges_brokers_and_daemons_restart(net):
    station = Station(net)
    hut, base = Mosquitto(net, station.hut), Mosquitto(net, station.base)
    heard, sent = base.subscribe("hut/#"), []
    options = {
        hut: ("--topic", "sensors/#", "--to", "base"),
        base: ("--prefix-sender", "--accept", "sensors/wind"),
    }
    bridges = {broker: broker.bridge(*each) for broker, each in options.items()}

    def publish():
        for _ in range(3):
            hut.publish("sensors/wind", len(sent))
            sent.append(f"hut/sensors/wind {len(sent)}")
        hut.publish("sensors/rain", "not accepted")
        station.shuttle.run(0.3)

    for broker, stop in ((hut, signal.SIGKILL), (base, signal.SIGKILL), (hut, signal.SIGTERM)):
        publish()
        bridges[broker].send_signal(stop)
        assert bridges[broker].wait(TIMEOUT) == (0 if stop == signal.SIGTERM else -stop)
        publish()
        bridges[broker] = broker.bridge(*options[broker])
    for box in net.boxes:
        bounce(box)
        publish()
    base.stop()
    publish()
    base.start()
    station.shuttle.until(lambda: sent[-1] in heard(), "the last publication")
    assert list(dict.fromkeys(heard())) == sent


def test_a_second_bridge_on_a_channel_waits_for_the_first_to_end(net):
    (box,) = net.line("a")
    net.start()
    first = Mosquitto(net, box).bridge()
    second = start(box, "mqtt", stderr=subprocess.PIPE)
    assert "another bridge runs on this channel" in second.stderr.readline()
    first.terminate()
    assert ("connected" in second.stderr.readline(), "hung up" in first.log()) == (True, False)


def test_a_wrong_password_ends_the_bridge_with_the_reason(net):
    (box,) = net.line("a")
    net.start()
    box.run(
        "mosquitto_passwd", "-b", "-c", passwords := net.folder / "passwords", "ferry", "secret"
    )
    broker = Mosquitto(net, box, f"password_file {passwords}")
    (file := net.folder / "password").write_bytes(b"\xef\xbb\xbfsecret\r\n")
    assert "connected" in broker.bridge("--username", "ferry", "--password-file", file).log()
    refused = broker.bridge("--username", "ferry", "--channel", "other")
    assert (refused.wait(TIMEOUT), "Not authorized" in refused.log()) == (1, True)
