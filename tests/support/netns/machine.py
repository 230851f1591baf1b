"""Runs the manual's shell commands on a box, as on a machine of its own."""

import json
import shutil
import subprocess

from support.releases import ROOT

from .daemons import BIN, TIMEOUT


class Machine:
    """A shell on a box with an /etc, /run and /var/lib of its own, and no systemd.

    vagrant/trials/ has the same trial under a real systemd.
    """

    def __init__(self, box, folder):
        self.box, self.root = box, folder / box.name
        for each in ("etc", "run", "var/lib"):
            (self.root / each).mkdir(parents=True)
        shutil.copy("/etc/protocols", self.root / "etc")

    def sh(self, script, typed=""):
        prelude = f"""for each in etc run var/lib; do mount --bind {self.root}/$each /$each; done
        cd {ROOT}; PATH={BIN}:$PATH; HOME={self.root}
        systemctl() {{
            if [ "$1" = reload ]; then kill -HUP "$(cat /run/pid)"; return; fi
            if [ "$3" != ferryd ]; then  # another unit: run its command in its folder
                unit=/etc/systemd/system/$3.service
                folder=$(sed -n 's/^WorkingDirectory=//p' $unit); mkdir -p $folder
                command=$(sed -n 's|^ExecStart=/usr/local/bin/||p' $unit)
                (cd $folder; exec $command >> {self.box.log_file} 2>&1) & return
            fi
            ferryd >> {self.box.log_file} 2>&1 & echo $! > /run/pid
            until [ -S /run/ferryd/control.sock ]; do kill -0 $!; sleep 0.05; done
        }}\n"""
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        shell = self.box.spawn("unshare", "-m", "bash", "-ec", prelude + script, **pipes)
        out, err = shell.communicate(typed, TIMEOUT)
        assert shell.returncode == 0, out + err
        return out

    def status(self):
        return json.loads(self.sh("ferry status --json"))
