"""Reloads the node file (the daemon's configuration) on SIGHUP.

Every step that can fail runs before any setting is changed, so a failed reload changes nothing.
"""

import asyncio

from .common import systemd
from .common.errors import BadInputError, FerryError
from .config import node_file, own_credential, reloadable
from .config.node_file import Config
from .driver import Driver
from .files.intake import Intake
from .telemetry.keylog import KeyLog
from .telemetry.log import configure, log


class Reloader:
    def __init__(self, driver: Driver, intake: Intake) -> None:
        self.refusal: str | None = None  # why the last reload was refused
        self.deferral: str | None = None  # a message that lists the changes needing a restart
        self._driver = driver
        self._intake = intake
        self._is_requested = asyncio.Event()
        self._key_log: KeyLog | None = None
        self._use_key_log(_open_key_log(driver.config))

    def request(self) -> None:
        self._is_requested.set()

    def close(self) -> None:
        self._use_key_log(None)

    async def run(self) -> None:
        while True:
            await self._is_requested.wait()
            self._is_requested.clear()
            systemd.notify_reloading()
            try:
                await self._reload()
            except FerryError as error:
                self.refusal = f"reload refused, and the old settings stay: {error}"
                log.error("%s", self.refusal)
            systemd.notify(ready=1, status="the last reload was refused" if self.refusal else "")

    async def _reload(self) -> None:
        driver = self._driver
        loaded = await asyncio.to_thread(node_file.load, driver.config.file)
        keys, credential = await asyncio.to_thread(loaded.read_keys)
        new, changed, deferred = reloadable.compare(driver.config, loaded, has_udp=driver.has_udp)
        if credential and (why := own_credential.why_unfit(credential.certificate, new.settings)):
            raise BadInputError(f"{new.file}: as the node runs until a restart, {why}")
        if not {"key_file", "old_key_file", "credential"} & set(changed):
            changed += ["the key"] * (keys != driver.node.keys)
            changed += ["the credential"] * (credential != driver.node.trust.credential)
        self._use_key_log(_open_key_log(new))
        self.refusal = self.deferral = None
        # Use the more verbose of the old and new levels, so that a change of level is logged too.
        log.setLevel(min(log.level, new.log.level))
        log.info("reloaded %s; changed: %s", new.file, ", ".join(changed) or "nothing")
        configure(new.settings.name, new.log)
        if deferred:
            self.deferral = f"changes wait for a restart: {', '.join(deferred)}"
            log.warning("%s", self.deferral)
        for warning in new.warnings():
            log.warning("%s", warning)
        self._intake.reconfigure(new.settings)
        driver.reconfigure(new, keys, credential)

    def _use_key_log(self, key_log: KeyLog | None) -> None:
        """Close the old log of session keys, and switch to `key_log`. Each reload reopens the file,
        which allows log rotation."""
        if self._key_log:
            self._key_log.close()
        self._key_log = key_log
        self._driver.node.log_keys(key_log.write if key_log else None)


def _open_key_log(config: Config) -> KeyLog | None:
    return KeyLog(config.key_log) if config.key_log else None
