"""Writes the nodes' log lines and frames to their files, and shows the user the notable lines."""

from ferryd.daemon.config.node_file import KEY_LOG_WARNING
from ferryd.daemon.telemetry.log import LOG_LINE
from ferryd.protocol.common.settings import Role
from ferryd.testbed.scenario.model import Node

from .folder import Folder
from .record import Record


class LogSink:
    """Takes log lines, frames and keys from a simulated or real run, and saves them if `--out` is
    set."""

    def __init__(self, record: Record, folder: Folder | None) -> None:
        self.captures = bool(folder and folder.captures)  # whether `--pcap` was given
        self._narrate = record.narrate
        self._folder = folder
        scenario = record.scenario
        self._mobiles = {node.name for node in scenario.nodes if node.role is Role.MOBILE}

    def line(self, seconds: float, line: str) -> None:
        """Save a log line. Also show it if it is a warning, an error, or a mobile's (data mule's)
        report of a contact with a gateway."""
        if logged := LOG_LINE.fullmatch(line):
            node, text = logged["node"], logged["text"]
            if self._folder:
                self._folder.log(seconds, node, line)
            # Hide the warning that session keys are being logged, since the lab asked for that.
            if text.endswith(KEY_LOG_WARNING):
                return
            if logged["level"] != "INFO" or (node in self._mobiles and text.startswith("contact ")):
                self._narrate(seconds, node, text)

    def mute(self) -> None:
        """Show the user no more lines, since those logged at shutdown are routine."""
        self._narrate = lambda *_: None

    def network_key(self, key: bytes) -> None:
        if self._folder and self.captures:
            self._folder.network_key(key)

    def key_log(self, seconds: float, lines: str) -> None:
        if self._folder and self.captures:
            self._folder.key_log(seconds, lines)

    def frame(self, seconds: float, node: Node, stamp: float, frame: bytes) -> None:
        if self._folder:
            self._folder.capture(seconds, node, stamp, frame)
