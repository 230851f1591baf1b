"""A port that is stalled holds a bounded number of whole frames, in order."""

import asyncio
import os
import subprocess
import sys

from ferryd.daemon.serial.port import MAX_BUFFERED_BYTES, Port, open_serial


def test_frames_that_a_stalled_port_cannot_hold_are_dropped_whole_and_counted():
    master, slave = os.openpty()
    frames, drops, received = [bytes([n]) * 1000 for n in range(200)], [], bytearray()

    async def write_and_then_read():
        port = Port(open_serial(os.ttyname(slave), 9600), print, drops.append)
        for frame in frames:
            port.write(frame)
        asyncio.get_running_loop().add_reader(master, lambda: received.extend(os.read(master, 999)))
        async with asyncio.timeout(40):
            while len(received) < 1000 * (len(frames) - sum(drops)):
                await asyncio.sleep(0.01)
            asyncio.get_running_loop().remove_reader(master)
            os.close(master)
            await port.has_hung_up.wait()
        port.release().close()

    asyncio.run(write_and_then_read())
    os.close(slave)
    assert MAX_BUFFERED_BYTES // 1000 <= len(frames) - sum(drops) < 100
    kept = sorted(set(received))
    assert received == b"".join(frames[number] for number in kept)


def test_the_daemon_loads_pyserial_only_to_open_a_port():
    code = "import sys, ferryd.daemon.service; sys.exit('serial' in sys.modules)"
    assert subprocess.run([sys.executable, "-P", "-c", code]).returncode == 0
