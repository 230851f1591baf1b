"""Serial links and rates in the node file."""

from pathlib import Path

import pytest

from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.config import node_file
from ferryd.protocol.common.settings import Framing, SerialSettings
from ferryd.scheduler.queueing.cargo_class import CargoClass

PORT = 'serial = "/dev/ttyUSB0", baud = 9600'


def parse(*links):
    rows = ", ".join(f"{{ {link} }}" for link in links)
    return node_file.parse(Path("/etc/site/a.toml"), f'name = "a"\nkey_file = "k"\nlink = [{rows}]')


def test_two_keys_are_enough_and_need_no_udp_port():
    config = parse('serial = "modem", baud = 9600')
    assert config.settings.serial_links == (SerialSettings("/etc/site/modem", 9600),)
    assert config.is_serial_only
    assert not list(config.warnings())
    assert not parse(PORT, 'interface = "eth0"').is_serial_only
    assert not parse().is_serial_only


def test_every_key_reaches_the_settings():
    keys = 'framing = "KISS", rate = "1.2 kbit/s", duty-cycle = "0.1 %", mtu = 255'
    keys += ', preamble = "250ms", duplex = "full", carries = "urgent"'
    settings = parse(f"{PORT}, {keys}", 'interface = "ax0", rate = "320bit"').settings
    port = SerialSettings("/dev/ttyUSB0", 9600, Framing.KISS, 255, 0.001, 0.25, True)
    assert settings.serial_links == (port,)
    assert settings.rates == (("/dev/ttyUSB0", 150), ("ax0", 40))
    assert settings.carries == (("/dev/ttyUSB0", CargoClass.URGENT),)


@pytest.mark.parametrize(
    ("link", "message"),
    [
        ('serial = "/dev/ttyS0"', "'link[2].baud' is missing; add a line such as baud = 9600"),
        ("baud = 9600", "'link[2].serial' is missing"),
        (PORT, "names /dev/ttyUSB0 a second time"),
        ('interface = "/dev/ttyS0"', "for a port, write 'serial' and 'baud'"),
        ('interface = "a", serial = "b", baud = 300', "each needs its own [[link]]"),
        ('interface = "a", duty_cycle = "1%"', "applies only to a [[link]] with 'serial'"),
        ('serial = "a", baud = 9', "must be from 50 to"),
        ('serial = "a\\nb", baud = 300', "all printable"),
        ('serial = "a", baud = 300, mtu = 199', "from 200 to 1500 on a serial link"),
        ('serial = "a", baud = 300, framing = "kis"', "did you mean 'kiss'?"),
        ('serial = "a", baud = 300, rate = 1200', 'must be a rate, such as "10Mbit"'),
        ('serial = "a", baud = 300, duty_cycle = "0%"', "must be from 0.01% to 100%"),
        ('serial = "a", baud = 300, duty_cycle = 0.1', 'could mean "0.1%" or "10%"'),
    ],
)
def test_a_mistake_is_named_with_its_remedy(link, message):
    with pytest.raises(BadInputError) as error:
        parse(PORT, link)
    assert message in str(error.value)
