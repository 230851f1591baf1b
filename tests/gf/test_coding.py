"""Tests the erasure code through its public API, with the galois package as a reference."""

import hashlib
import random
import re
from dataclasses import replace
from pathlib import Path

import numpy
import pytest
from hypothesis import given
from hypothesis import strategies as some

from ferryd.gf import MAX_PACKET_BYTES, MAX_RUN, Decoder, Encoder, Repair, repair_bytes

some_packet = some.binary(max_size=60) | some.integers(0, 60).map(lambda size: b"\xff" * size)
some_packets = some.lists(some_packet, min_size=1, max_size=20)


@pytest.fixture(scope="module")
def field():
    import galois

    return galois.GF(8191, compile="python-calculate")


def numbers_in(data, count):
    whole = int.from_bytes(data, "little")
    return [whole >> 13 * place & 8191 for place in range(count)]


def symbols_by_the_manual(packet, width):
    data = len(packet).to_bytes(2) + packet
    plain = [0, *numbers_in(data, -(-8 * len(data) // 13))]
    mask = min(set(range(8191)) - {8191 ^ each for each in plain})
    return [each ^ mask for each in plain] + [0] * (width - len(plain))


def coefficients_by_the_manual(repair):
    stream = hashlib.shake_128(repair.first.to_bytes(8) + repair.seed.to_bytes(8))
    return [int(n) % 8190 + 1 for n in numpy.frombuffer(stream.digest(2 * repair.count), "<u2")]


def give(decoder, arrival):
    if isinstance(arrival, Repair):
        return decoder.add_repair(arrival)
    return decoder.add_packet(*arrival)


def test_a_repair_is_the_combination_that_galois_computes(field):
    rng = random.Random(1)
    packets = [rng.randbytes(rng.randrange(300)) for _ in range(12)] + [b"\xff" * 99, b""]
    for repair in Encoder(packets).repairs([0, 7, 2**40], first=2):
        width = 8 * len(repair.data) // 13
        rows = field([symbols_by_the_manual(packet, width) for packet in packets[2:]])
        expected = field(coefficients_by_the_manual(repair)) @ rows
        assert numbers_in(repair.data, width) == expected.tolist()


@pytest.mark.parametrize("seed", range(5))
def test_each_packet_is_recovered_exactly_when_galois_finds_it_determined(field, seed):
    rng = random.Random(seed)
    packets = [rng.randbytes(rng.randrange(40)) for _ in range(12)]
    encoder, decoder, rows, have = Encoder(packets), Decoder(), [], set()
    arrivals = rng.sample(list(enumerate(packets)), 6)
    for number in range(9):
        arrivals += encoder.repairs([number], first=rng.randrange(8), count=rng.randint(2, 5))
    for arrival in rng.sample(arrivals, len(arrivals)):
        rows.append([0] * len(packets))
        if isinstance(arrival, Repair):
            rows[-1][arrival.first : arrival.first + arrival.count] = coefficients_by_the_manual(
                arrival
            )
        else:
            rows[-1][arrival[0]] = 1
            have.add(arrival[0])
        recovered = give(decoder, arrival)
        assert all(packets[number] == packet for number, packet in recovered.items())
        have |= recovered.keys()
        echelon = [numpy.flatnonzero(row.tolist()) for row in field(rows).row_reduce()]
        assert have == {row[0] for row in echelon if len(row) == 1}
        assert decoder.covered == {row[0] for row in echelon if len(row) > 1}


@given(some_packets, some.randoms(use_true_random=False))
def test_any_packets_survive_any_losses_in_any_order(packets, rng):
    arrived = [each for each in enumerate(packets) if rng.random() < 0.5]
    arrivals = arrived + Encoder(packets).repairs(range(len(packets) - len(arrived) + 1))
    decoder, got = Decoder(), dict(arrived)
    for arrival in rng.sample(arrivals * 2, 2 * len(arrivals)):
        got |= give(decoder, arrival)
    assert got == dict(enumerate(packets))
    assert not decoder.covered


@given(some_packets)
def test_a_repair_is_at_most_six_bytes_longer_than_the_longest_packet(packets):
    (repair,) = Encoder(packets).repairs([0])
    longest = max(map(len, packets))
    assert len(repair.data) == repair_bytes(longest) <= longest + 6


def test_the_longest_packet_survives_even_if_it_rules_out_all_the_masks_it_can():
    count = 8 * MAX_PACKET_BYTES // 13 - 1
    bits = sum((8191 - place) << 13 * place for place in range(count)) << 10
    packet = (bits % 256**MAX_PACKET_BYTES).to_bytes(MAX_PACKET_BYTES, "little")
    assert Decoder().add_repair(*Encoder([packet]).repairs([1])) == {0: packet}


def test_the_longest_run_of_the_largest_symbols_is_summed_exactly():
    packets = [b"\xfe\xdf\xff\xfb" * 20] * MAX_RUN
    decoder = Decoder()
    for number in range(1, MAX_RUN):
        decoder.add_packet(number, packets[number])
    assert decoder.add_repair(*Encoder(packets).repairs([1])) == {0: packets[0]}


def test_a_sliding_window_recovers_a_long_stream():
    rng, encoder, decoder = random.Random(2), Encoder(), Decoder()
    packets, got = [rng.randbytes(rng.randrange(1400)) for _ in range(1000)], {}
    for number, packet in enumerate(packets):
        encoder.add(packet)
        encoder.forget(number - 50)
        decoder.forget(number - 150)
        if rng.random() > 0.1:
            got |= {number: packet} | decoder.add_packet(number, packet)
        if number % 3 == 0:
            got |= decoder.add_repair(*encoder.repairs([number]))
    assert [got.get(number) for number in range(950)] == packets[:950]
    assert 800 not in decoder


def test_a_packet_that_is_given_up_takes_its_equations_with_it():
    encoder, decoder = Encoder([b"a", b"b", b"c", b"d"]), Decoder()
    decoder.add_repair(*encoder.repairs([1], first=0, count=3))
    decoder.add_repair(*encoder.repairs([2], first=2, count=2))
    decoder.forget(1)
    assert decoder.covered == {2}
    assert decoder.add_repair(*encoder.repairs([3])) == {}
    assert decoder.add_packet(3, b"d") == {2: b"c"}


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: Encoder([bytes(MAX_PACKET_BYTES + 1)]), "at most 13000 bytes"),
        (lambda: Encoder().repairs([1]), "from 1 to 1024 packets, not 0"),
        (lambda: Encoder([b""] * 1025).repairs([1]), "not 1025"),
        (lambda: Encoder([b"a"]).repairs([1], count=2), "not all here"),
        (lambda: Encoder([b"a"]).repairs([-1]), "must be from 0"),
        (lambda: Decoder().add_repair(Repair(0, 1, 1, b"")), "no repair has 0 bytes"),
        (lambda: Decoder().add_repair(Repair(0, 10**12, 1, bytes(9))), "from 1 to 1024"),
        (
            lambda: Decoder().add_repair(replace(*Encoder([b"abcdef"]).repairs([1]), seed=2)),
            "does not belong",
        ),
    ],
)
def test_misuse_is_refused_with_the_cause(misuse, message):
    with pytest.raises(ValueError, match=message):
        misuse()


def test_the_manuals_example_runs():
    manual = (Path(__file__).parents[2] / "docs/coding.md").read_text()
    (example,) = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)
    assert "\nassert " in example
    exec(example, {})
