"""One actor at a time, through tooz."""

import math
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import tooz
from tooz import coordination

from adapters.errors import MoacsError, brief, without_secrets

_NAME = b"moacs-operator"


class LockError(MoacsError):
    """The lock is taken, lost or out of reach, so nothing may be sent."""


class Lock:
    def __init__(self, url: str, state_directory: Path) -> None:
        self._url, self._directory = url, state_directory / "lock"
        self.name = without_secrets(url) or str(self._directory)
        self._held: tuple[Any, Any] | None = None  # tooz's coordinator and lock
        self._valid_until = 0.0
        self._mutex = threading.RLock()

    def acquire(self) -> bool:
        """Take the lock if it is free. Does not wait."""
        with self._mutex:
            if self.is_held():
                return True
            self.release()
            try:
                return self._acquire()
            except Exception as error:  # each backend has its own, and tooz wraps only some
                self.release()
                cure = "lock_url, and install moacs-operator[redis] or [etcd] for those"
                raise LockError(
                    f"The lock {self.name} cannot be used: {brief(error).rstrip('.')}. "
                    f"Check [state] {cure if self._url else 'directory'}."
                ) from None

    def is_held(self) -> bool:
        """When in doubt, it is not."""
        held = self._held
        if not held or time.monotonic() >= self._valid_until:
            return False
        try:
            return bool(held[1].is_still_owner())
        except tooz.NotImplemented:  # etcd: the lease that we keep renewing has to do
            return True
        except Exception:
            return False

    def release(self) -> None:
        with self._mutex:
            held, self._held = self._held, None
            if held:
                with suppress(Exception):
                    if held[1].acquired:
                        held[1].release()
                with suppress(Exception):
                    held[0].stop()

    @contextmanager
    def exclusively(self) -> Iterator[None]:
        if not self.acquire():
            raise LockError(
                f"Another moacs holds the lock {self.name}. Wait for it, or stop the daemon first."
            )
        try:
            yield
        finally:
            self.release()

    def _acquire(self) -> bool:
        if not self._url:
            self._directory.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        member = uuid.uuid4().hex.encode()
        coordinator = coordination.get_coordinator(self._url or f"file://{self._directory}", member)
        coordinator.start()
        held = self._held = coordinator, coordinator.get_lock(_NAME)
        began = time.monotonic()
        if not held[1].acquire(blocking=False):
            self.release()
            return False
        lease = coordinator.heartbeat() or math.inf
        self._valid_until = began + 0.8 * lease
        if lease < math.inf:
            threading.Thread(target=self._renew, args=(held, lease), daemon=True).start()
        return True

    def _renew(self, held: tuple[Any, Any], lease: float) -> None:
        """Our own heartbeat: tooz's would carry on after a gap in which the lock expired."""
        while True:
            time.sleep(lease / 5)
            began = time.monotonic()
            if self._held is not held or began >= self._valid_until:
                return
            with suppress(Exception):
                held[0].heartbeat()
                if self._held is held and time.monotonic() < self._valid_until:
                    self._valid_until = began + 0.8 * lease
