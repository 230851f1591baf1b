"""The control socket's server and client, over a real Unix socket."""

import asyncio
import json
import socket
import stat

import pytest

from ferryd.daemon import control_client, permissions
from ferryd.daemon.common.errors import FerryError
from ferryd.daemon.control import server

STATUS = {"version": 1, "filler": "x" * 1_000_000}
"""A reply larger than a socket's buffer, so that it takes several writes."""


def while_serving(path, client):
    """Run `client` on a thread while a server listens at `path`, and return its result."""

    async def status(_request):
        return STATUS

    async def run():
        async with server.serve(path, {"status": status}):
            return await asyncio.to_thread(client)

    return asyncio.run(run())


@pytest.fixture
def path(tmp_path):
    return tmp_path / "control.sock"


def test_a_large_reply_arrives_whole_at_a_long_path_and_the_socket_is_removed(tmp_path):
    path = tmp_path / ("long" * 40) / "control.sock"
    assert while_serving(path, lambda: control_client.ask(path, "status")) == STATUS
    assert not path.exists()
    with pytest.raises(control_client.NotRunningError):
        control_client.ask(path, "status")


def test_only_the_owner_may_use_the_socket_if_the_default_group_is_missing(path, monkeypatch):
    monkeypatch.setattr(permissions, "DEFAULT_GROUP", "no such group")
    assert while_serving(path, lambda: stat.S_IMODE(path.stat().st_mode)) == 0o600


@pytest.mark.parametrize("line", [b"", b"\xff", b"[]", b'{"command": []}', b"[" * 9000])
def test_a_bad_request_gets_a_usage_hint_and_a_silent_client_blocks_nobody(path, line):
    def client():
        with socket.socket(socket.AF_UNIX) as silent, socket.socket(socket.AF_UNIX) as bad:
            silent.connect(str(path))
            bad.connect(str(path))
            bad.sendall(line + b"\n")
            return json.loads(bad.recv(4096)), control_client.ask(path, "status")

    refusal, status = while_serving(path, client)
    assert "status" in refusal["error"]
    assert status == STATUS


def test_a_live_socket_is_never_taken_over(path):
    def second_daemon():
        with pytest.raises(FerryError, match="another ferryd is using"):
            while_serving(path, dict)
        return control_client.ask(path, "status")

    assert while_serving(path, second_daemon) == STATUS


def test_a_file_at_the_sockets_path_is_left_alone(path):
    path.write_text("notes")
    with pytest.raises(FerryError, match="is no socket"):
        while_serving(path, dict)
    assert path.read_text() == "notes"
