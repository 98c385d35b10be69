"""The connection to the journal's database, and its migrations."""

import os
import shutil
import stat
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import sqlalchemy
from sqlalchemy.exc import SQLAlchemyError

from adapters.errors import InputError, MoacsError, SecretUrl, brief
from adapters.state import create
from moacs_operator.journal.tables import REVISION, metadata

IN_MEMORY = "sqlite://"
_LEAST_FREE_BYTES = 2**20
_SERVER_SECONDS = 10
_SILENT_SECONDS = 60  # fail at once after a timeout, so that enabling hosts is not delayed


class JournalError(MoacsError):
    """The journal cannot be read or written, so nothing may be sent."""


class Database:
    """Connects on first use, and again after a failure, so that an outage is never fatal."""

    def __init__(self, url: str | Path, silent_seconds: float | None = None) -> None:
        self._silent_seconds = silent_seconds
        self._url = SecretUrl(IN_MEMORY if isinstance(url, Path) else url)
        self.name = str(url) if isinstance(url, Path) else self._url.name
        try:
            parsed = (
                sqlalchemy.URL.create("sqlite", database=str(url))
                if isinstance(url, Path)
                else sqlalchemy.make_url(self._url.escaped)
            )
            self._engine = sqlalchemy.create_engine(
                parsed, hide_parameters=True, **_options(parsed)
            )
        except (SQLAlchemyError, ImportError, TypeError, ValueError) as error:
            raise InputError(
                f"[state] journal_url cannot be used ({type(error).__name__}). For MariaDB, use "
                "mysql+pymysql://user:password@host/moacs and install moacs-operator[mariadb]."
            ) from None
        on_disk = parsed.get_backend_name() == "sqlite" and parsed.database
        self._file = Path(parsed.database or "") if on_disk else None
        self._lock = threading.RLock()
        self._ready = self._was_opened = False
        self._silent: tuple[float, JournalError] | None = None  # until when, and why

    @property
    def exists(self) -> bool:
        try:
            return not self._file or bool(self._file.stat())
        except FileNotFoundError:
            return False
        except OSError:
            return True  # using it will say what is wrong

    def trouble(self) -> str | None:
        """Why the owner of the directory cannot write the file. Any user may ask."""
        if not self._file:
            return None
        folder = next(path for path in self._file.parents if os.access(path, os.F_OK))
        owner, cannot = folder.stat().st_uid, f"The journal {self.name} cannot be written"
        if shutil.disk_usage(folder).free < _LEAST_FREE_BYTES:
            return f"{cannot}: its disk is full. Free some space."
        if not os.access(self._file, os.F_OK):
            made = folder.is_dir() and os.access(folder, os.W_OK)
            return None if made else f"{cannot}. Check {folder}, or set [state] directory."
        found = self._file.stat()
        if owner not in (0, found.st_uid) and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            return f"{cannot} by the owner of {folder}. Use chown to give the file to that user."
        if owner == os.geteuid() and not all(os.access(p, os.W_OK) for p in (self._file, folder)):
            return f"{cannot}. Check its permissions, and check that its disk is writable."
        return None

    @contextmanager
    def reading(self) -> Iterator[sqlalchemy.Connection]:
        """A journal that does not exist yet reads as empty. Only a write creates it.

        A journal that has vanished is not empty, but lost. If it cannot be created again, the
        error tells the caller to go by what it remembers.
        """
        is_new = not (self._was_opened or self.exists)
        with self._lock, self._empty.connect() if is_new else self.transaction() as connection:
            yield connection

    @contextmanager
    def transaction(self) -> Iterator[sqlalchemy.Connection]:
        with self._lock:
            began = time.monotonic()
            if self._silent and began < self._silent[0]:
                raise JournalError(str(self._silent[1]))
            try:
                if self._ready and not self.exists:
                    self._ready = False
                if not self._ready:
                    self._prepare()
                with self._engine.begin() as connection:
                    yield connection
            except (SQLAlchemyError, OSError) as error:
                self._ready = False
                cause = brief(self._url.hide_in(getattr(error, "orig", None) or error)).rstrip(".")
                failure = JournalError(
                    f"The journal {self.name} cannot be used: {cause}. Check its disk or its "
                    "database server. If the file is damaged, move it away."
                )
                if time.monotonic() > began + _SERVER_SECONDS / 2:
                    self._silent = (
                        time.monotonic() + (self._silent_seconds or _SILENT_SECONDS),
                        failure,
                    )
                raise failure from None

    def close(self) -> None:
        self._engine.dispose()

    @cached_property
    def _empty(self) -> sqlalchemy.Engine:
        engine = sqlalchemy.create_engine(IN_MEMORY, **_options(sqlalchemy.make_url(IN_MEMORY)))
        metadata.create_all(engine)
        return engine

    def _prepare(self) -> None:
        if self._file:
            with suppress(FileExistsError):
                create(self._file).close()
            self._engine.dispose()  # the file may have been replaced
        try:
            connection = self._engine.connect()
        except (AttributeError, TypeError, ValueError) as error:  # its text would quote the URL
            raise JournalError(
                f"The journal {self.name} cannot be used: the database driver rejects a part "
                f"of the URL ({type(error).__name__}). Check the host and the options in "
                "[state] journal_url."
            ) from None
        with connection:
            found = None
            if sqlalchemy.inspect(connection).has_table("alembic_version"):
                found = connection.exec_driver_sql(
                    "SELECT version_num FROM alembic_version"
                ).scalar()
            if found and found > REVISION:
                raise JournalError(
                    f"The journal {self.name} was written by a newer release. Upgrade moacs."
                )
            if found != REVISION:
                self._upgrade_alone(connection)
        self._ready = self._was_opened = True

    def _upgrade_alone(self, connection: sqlalchemy.Connection) -> None:
        """Another process may be creating or upgrading it too."""
        if connection.dialect.name == "sqlite":
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            _upgrade(connection)
            connection.commit()
            return
        # MariaDB commits each change of schema by itself, so a transaction cannot hold them.
        connection.commit()
        if not connection.exec_driver_sql(
            f"SELECT GET_LOCK('moacs', {_SERVER_SECONDS - 1})"
        ).scalar():
            raise JournalError(f"Another process is upgrading the journal {self.name}. Try again.")
        try:
            _upgrade(connection)
            connection.commit()
        finally:
            connection.exec_driver_sql("SELECT RELEASE_LOCK('moacs')")


def _options(url: sqlalchemy.URL) -> dict[str, Any]:
    if url.get_backend_name() != "sqlite":
        arguments: dict[str, object] = dict.fromkeys(
            ("connect_timeout", "read_timeout", "write_timeout"), _SERVER_SECONDS
        )
        password = url.query.get("password", url.password)
        if isinstance(password, str):  # PyMySQL would encode it as Latin-1, or fail and quote it
            arguments["password"] = password.encode()
        return {
            "pool_pre_ping": True,
            "connect_args": arguments if url.get_driver_name() == "pymysql" else {},
        }
    return {
        "poolclass": sqlalchemy.StaticPool,
        "connect_args": {"check_same_thread": False, "timeout": 20},
    }


def _upgrade(connection: sqlalchemy.Connection) -> None:
    from alembic import command, config

    settings = config.Config(attributes={"connection": connection})
    folder = str(Path(__file__).with_name("migrations"))
    settings.set_main_option("script_location", folder.replace("%", "%%"))
    command.upgrade(settings, "head")
