"""One actor at a time: on one machine through the kernel, and across machines through tooz."""

import fcntl
import math
import os
import threading
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, urlsplit

import tooz
from tooz import coordination

from adapters.errors import MoacsError, SecretUrl, brief
from adapters.threads import in_thread
from moacs_operator.config.file import state_directory
from moacs_operator.config.options import Config

Held = tuple[Any, Any]  # tooz's coordinator and lock

# The same for every cloud and release: two daemons that named one cloud differently would both act.
_NAME = "moacs-operator"
IF_SHARED = (
    "If that process works on another cloud or region, give each process its own "
    "[state] directory and lock_url. See docs/install.md."
)
_ANSWER_SECONDS = 5  # tooz and its clients would keep trying a dead server for a minute


class LockError(MoacsError):
    """The lock is taken, lost or out of reach, so nothing may be sent."""


class Lock(ABC):
    def __init__(self, name: str) -> None:
        self.name = name
        self._mutex = threading.RLock()

    def acquire(self) -> bool:
        """Take the lock if it is free. Does not wait."""
        with self._mutex:
            if self.is_held():
                return True
            self.release()
            return self._acquire()

    @contextmanager
    def exclusively(self) -> Iterator[None]:
        if not self.acquire():
            raise LockError(
                f"Another moacs process holds the lock {self.name}. If it is the daemon, stop "
                "the daemon first. Otherwise wait until it ends. " + IF_SHARED
            )
        try:
            yield
        finally:
            self.release()

    @abstractmethod
    def is_held(self) -> bool:
        """Return False when in doubt."""

    @abstractmethod
    def release(self) -> None: ...

    @abstractmethod
    def _acquire(self) -> bool: ...

    def _unusable(self, cause: object, cure: str) -> LockError:
        return LockError(f"The lock {self.name} cannot be used: {brief(cause).rstrip('.')}. {cure}")


def open_lock(config: Config) -> Lock:
    """Touches nothing until it is first used."""
    url = config.state.lock_url
    return _ServerLock(url) if url else _DirectoryLock(state_directory(config))


class _DirectoryLock(Lock):
    """Locks the directory itself: a lock file could have the wrong owner, or a full disk."""

    def __init__(self, directory: Path) -> None:
        super().__init__(str(directory))
        self._directory = directory
        self._held: tuple[int, ExitStack] | None = None

    def is_held(self) -> bool:
        """Not once the directory has been replaced, as another process could lock the new one."""
        with self._mutex, suppress(OSError):
            held = self._held
            return bool(held and os.path.samestat(os.fstat(held[0]), self._directory.stat()))
        return False

    def release(self) -> None:
        with self._mutex:
            held, self._held = self._held, None
            if held:
                held[1].close()

    def _acquire(self) -> bool:
        with ExitStack() as opened:
            try:
                self._directory.mkdir(mode=0o700, parents=True, exist_ok=True)
                directory = os.open(self._directory, os.O_RDONLY | os.O_DIRECTORY)
                opened.callback(os.close, directory)
                fcntl.flock(directory, fcntl.LOCK_EX | fcntl.LOCK_NB)
                # Release 0.1.0 locks this file, and may still be running during an upgrade.
                with suppress(FileNotFoundError, PermissionError):
                    old = opened.enter_context((self._directory / "lock" / _NAME).open("r+"))
                    fcntl.lockf(old, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return False
            except OSError as error:
                cure = "Check its owner, or set [state] directory."
                raise self._unusable(error.strerror, cure) from None
            self._held = directory, opened.pop_all()
        return True


class _ServerLock(Lock):
    def __init__(self, url: str) -> None:
        self._url = SecretUrl(url)
        super().__init__(self._url.name)
        self._held: Held | None = None
        self._valid_until = 0.0

    def is_held(self) -> bool:
        held = self._held
        if not held or time.monotonic() >= self._valid_until:
            return False
        try:
            return bool(in_thread(held[1].is_still_owner).result(_ANSWER_SECONDS))
        except tooz.NotImplemented:  # etcd: rely on the lease, which `_renew` extends
            return True
        except Exception:
            return False

    def release(self) -> None:
        with self._mutex:
            held, self._held = self._held, None
            if held:
                with suppress(TimeoutError):  # it then expires by itself
                    in_thread(lambda: _let_go(held)).result(_ANSWER_SECONDS)

    def _acquire(self) -> bool:
        began, attempt = time.monotonic(), in_thread(self._take)
        cure = "Check that the lock server is running, and check [state] lock_url."
        try:
            taken = attempt.result(_ANSWER_SECONDS)
        except TimeoutError:
            attempt.add_done_callback(_let_go_if_taken)
            raise self._unusable(f"no answer in {_ANSWER_SECONDS} s", cure) from None
        except ImportError as error:
            raise self._unusable(error, "Install moacs-operator[redis] or [etcd].") from None
        except Exception as error:  # each backend has its own, and tooz wraps only some
            raise self._unusable(self._url.hide_in(error) or type(error).__name__, cure) from None
        if taken:
            self._held, lease = taken
            self._valid_until = began + 0.8 * lease
            if lease < math.inf:
                threading.Thread(target=self._renew, args=taken, daemon=True).start()
        return bool(taken)

    def _take(self) -> tuple[Held, float] | None:
        """The lock, and the seconds for which it lasts; or None if it is taken."""
        coordinator = _coordinator(self._url)
        coordinator.start()
        held = coordinator, coordinator.get_lock(_NAME.encode())
        with ExitStack() as undo:
            undo.callback(_let_go, held)
            if not held[1].acquire(blocking=False):
                return None
            lease = coordinator.heartbeat() or math.inf
            undo.pop_all()
        return held, lease

    def _renew(self, held: Held, lease: float) -> None:
        """Replaces tooz's heartbeat, which would continue after a gap in which the lock expired."""
        while True:
            time.sleep(lease / 5)
            began = time.monotonic()
            if self._held is not held or began >= self._valid_until:
                return
            with suppress(Exception):
                held[0].heartbeat()
                if self._held is held and time.monotonic() < self._valid_until:
                    self._valid_until = began + 0.8 * lease


def _coordinator(url: SecretUrl) -> Any:
    member = uuid.uuid4().hex.encode()
    drivers = metadata.entry_points(group=coordination.TOOZ_BACKENDS_NAMESPACE)
    if url.password is None or url.scheme.lower() not in drivers.names:
        return coordination.get_coordinator(url.escaped, member)
    # tooz ends a password at /, ? or #, and decodes no escapes. Its drivers take a URL in parts.
    parts = urlsplit(f"{url.scheme}://{url.address}")
    parts = parts._replace(netloc=f"{url.user}:{url.password}@{parts.netloc}")
    return drivers[parts.scheme].load()(member, parts, parse_qs(parts.query))


def _let_go(held: Held) -> None:
    with suppress(Exception):
        if held[1].acquired:
            held[1].release()
    with suppress(Exception):
        held[0].stop()


def _let_go_if_taken(attempt: Future[tuple[Held, float] | None]) -> None:
    if not attempt.exception() and (taken := attempt.result()):
        _let_go(taken[0])
