"""The first schema."""

from typing import Any

from alembic import op
from sqlalchemy import Column, Double, Integer, String, Text

revision = "0001"
down_revision = None


def _create(
    table: str, key: Column[Any], index: str = "", nullable: str = "", **columns: Any
) -> None:
    # Neither database undoes DDL, so a first start that was cut short must be able to go on.
    rest = [Column(name, kind, nullable=name == nullable) for name, kind in columns.items()]
    options: dict[str, Any] = {"mysql_charset": "utf8mb4", "mysql_collate": "utf8mb4_bin"}
    op.create_table(table, key, *rest, if_not_exists=True, **options)
    if index:
        op.create_index(f"ix_{table}_{index}", table, [index], if_not_exists=True)


def upgrade() -> None:
    word, name = String(16), String(255)
    _create(
        "cycles",
        Column("id", String(32), primary_key=True),
        "started",
        "ended",
        mode=word,
        started=Double,
        ended=Double,
        outcome=word,
        summary=Text,
    )
    _create(
        "moves",
        Column("id", Integer, primary_key=True),
        "started",
        "ended",
        cycle=String(32),
        server=name,
        name=name,
        source=name,
        destination=name,
        purpose=word,
        after_record=Integer,
        started=Double,
        deadline=Double,
        ended=Double,
        outcome=word,
        detail=Text,
    )
    _create(
        "actions",
        Column("id", Integer, primary_key=True),
        "at",
        at=Double,
        action=String(32),
        subject=name,
        detail=Text,
    )
    _create(
        "holds",
        Column("id", Integer, primary_key=True),
        "subject",
        "until",
        kind=String(32),
        subject=name,
        other=name,
        reason=Text,
        until=Double,
    )
    _create(
        "sleepers",
        Column("host", name, primary_key=True),
        nullable="heartbeat",
        state=word,
        since=Double,
        heartbeat=String(64),
    )
