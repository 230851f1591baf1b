"""Our reading of IP packets, against scapy's."""

from ipaddress import ip_address

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import ICMP, IP, TCP, UDP, IPOption_NOP, fragment
from scapy.layers.inet6 import ICMPv6EchoReply, IPv6, IPv6ExtHdrFragment, fragment6

from ferryd.protocol.wire import ip

V4 = IP(src="10.77.0.1", dst="10.77.0.2")
V4_OPTIONS = IP(src="10.77.0.1", dst="10.77.0.2", options=[IPOption_NOP()] * 4)
V6 = IPv6(src="fd77::1", dst="fd77::2")
each_header = pytest.mark.parametrize("header", [V4, V4_OPTIONS, V6], ids=["4", "4+options", "6"])


@given(st.integers(0, 63), st.integers(1, 3), st.integers(0, 0xFFFF))
def test_marking_sets_ce_keeps_the_class_and_updates_the_checksum(dscp, ecn, number):
    def packets(ecn):
        yield bytes(IP(src=V4.src, dst=V4.dst, tos=dscp << 2 | ecn, id=number) / UDP())
        yield bytes(IPv6(src=V6.src, dst=V6.dst, tc=dscp << 2 | ecn, fl=number) / UDP())

    assert list(map(ip.mark_congestion, packets(ecn))) == list(packets(3))
    assert list(map(ip.mark_congestion, packets(0))) == [None, None]


@each_header
def test_a_flow_is_its_addresses_protocol_and_ports(header):
    def flow(upper):
        return ip.flow_hash(bytes(header / upper))

    assert flow(UDP(sport=1) / b"one") == flow(UDP(sport=1) / b"another")
    assert len({flow(UDP(sport=1)), flow(UDP(sport=2)), flow(TCP(sport=1, dport=53))}) == 3
    assert flow(ICMP(seq=1)) == flow(ICMP(seq=2))


@each_header
def test_a_udp_datagram_gives_its_addresses_ports_and_length(header):
    source, destination = ip_address(header.src).packed, ip_address(header.dst).packed
    packet = bytes(header / UDP(sport=1, dport=2))
    assert ip.destination(packet) == destination
    assert ip.udp_ends(packet) == (source, destination, b"\0\1\0\2", 8)
    assert ip.udp_ends(bytes(header / TCP())) is None


def test_icmp_is_known_in_both_families():
    packets = V4 / ICMP(), V6 / ICMPv6EchoReply(), V4 / UDP(), V6 / TCP()
    assert [ip.is_icmp(bytes(packet)) for packet in packets] == [True, True, False, False]


@pytest.mark.parametrize("version", [4, 6])
def test_fragments_are_one_flow_and_only_the_first_has_ports(version):
    udp = UDP(sport=1, dport=2) / (bytes(range(250)) * 12)
    whole = V4 / udp if version == 4 else V6 / IPv6ExtHdrFragment() / udp
    pieces = list(map(bytes, (fragment if version == 4 else fragment6)(whole, 1280)))
    assert len(set(map(ip.flow_hash, pieces))) == 1
    assert [ip.udp_ends(piece)[2:] for piece in pieces] == [
        (b"\0\1\0\2", 3008),
        (b"", 0),
        (b"", 0),
    ]


@given(st.sampled_from([b"", b"\x45", b"\x4f", b"\x60"]), st.binary(max_size=60))
def test_whatever_has_a_destination_can_be_read(start, rest):
    packet = start + rest
    if ip.destination(packet) is None:
        assert ip.udp_ends(packet) is None
    else:
        assert ip.flow_hash(packet) == ip.flow_hash(ip.mark_congestion(packet) or packet)
        assert ip.udp_ends(packet) is None or 17 in packet
