"""Where the nodes' log lines and frames go: into their files, and the notable lines to the user."""

from ferryd.daemon.config.node_file import KEY_LOG_WARNING
from ferryd.daemon.telemetry.log import LOG_LINE
from ferryd.protocol.common.settings import Role
from ferryd.testbed.scenario.model import Node

from .folder import Folder
from .record import Record


class Journal:
    def __init__(self, record: Record, folder: Folder | None) -> None:
        self.captures = bool(folder and folder.captures)
        self._narrate = record.narrate
        self._folder = folder
        scenario = record.scenario
        self._mobiles = {node.name for node in scenario.nodes if node.role is Role.MOBILE}

    def line(self, seconds: float, line: str) -> None:
        """Warnings are notable, and each contact as its mobile saw it."""
        if logged := LOG_LINE.fullmatch(line):
            node, text = logged["node"], logged["text"]
            if self._folder:
                self._folder.log(seconds, node, line)
            if text.endswith(KEY_LOG_WARNING):  # which is our own doing
                return
            if logged["level"] != "INFO" or (node in self._mobiles and text.startswith("contact ")):
                self._narrate(seconds, node, text)

    def hush(self) -> None:
        """What the nodes say as they stop is no news."""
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
