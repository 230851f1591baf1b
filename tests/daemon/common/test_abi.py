"""Kernel constants by architecture. The expected values are from the headers of Linux 6.1."""

import pytest

from ferryd.daemon.common.abi import constants


@pytest.mark.parametrize(
    ("machines", "numbers"),
    [
        ("x86_64 i686 armv7l aarch64 riscv64 s390x", (32, 33, 35, 0x400454CA, 0x400454D0)),
        ("mips mips64", (31, 33, 35, 0x800454CA, 0x800454D0)),
        ("ppc ppc64le", (32, 33, 35, 0x800454CA, 0x800454D0)),
        ("alpha", (0x100A, 0x100B, 35, 0x800454CA, 0x800454D0)),
        ("sparc64", (0x100A, 0x100B, 0x21, 0x800454CA, 0x800454D0)),
        ("parisc parisc64", (0x100A, 0x100B, 0x4013, 0x800454CA, 0x800454D0)),
    ],
)
def test_no_number_assumes_one_architecture(machines, numbers):
    assert {constants(machine) for machine in machines.split()} == {numbers}
