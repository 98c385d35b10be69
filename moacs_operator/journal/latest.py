"""Values of which the journal keeps only the latest, each as JSON under a name."""

from typing import TypeVar

from msgspec import Struct, json
from sqlalchemy import Connection, bindparam, insert, select, update

from moacs_operator.journal.database import Database
from moacs_operator.journal.tables import latest

Value = TypeVar("Value")

_READ = select(latest.c.body).where(latest.c.name == bindparam("key"))
_REPLACE = update(latest).where(latest.c.name == bindparam("key"))


def read_latest(database: Database, name: str, kind: type[Value]) -> Value:
    with database.reading() as connection:
        return json.decode(connection.scalar(_READ, {"key": name}) or "{}", type=kind)


def replace_latest(connection: Connection, name: str, value: Struct) -> None:
    body = json.encode(value).decode()
    if not connection.execute(_REPLACE, {"key": name, "body": body}).rowcount:
        connection.execute(insert(latest), {"name": name, "body": body})
