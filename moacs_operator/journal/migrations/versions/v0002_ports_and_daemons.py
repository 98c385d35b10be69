"""The ports that were up before each move, the journal's cloud, and who is running."""

from typing import Any

import sqlalchemy
from alembic import op
from sqlalchemy import Column, Double, Integer, String, Text

revision = "0002"
down_revision = "0001"


def _add(table: str, column: Column[Any]) -> None:
    # Neither database undoes DDL, so an upgrade that was cut short must be able to go on.
    present = sqlalchemy.inspect(op.get_bind()).get_columns(table)
    if all(other["name"] != column.name for other in present):
        op.add_column(table, column)


def upgrade() -> None:
    _add("moves", Column("ports", Text))
    _add("cycles", Column("process", String(255)))
    options: dict[str, Any] = {"mysql_charset": "utf8mb4", "mysql_collate": "utf8mb4_bin"}
    op.create_table(
        "cloud",
        Column("id", Integer, primary_key=True, autoincrement=False),
        Column("name", String(255), nullable=False),
        Column("keystone", Text, nullable=False),
        Column("region", String(255), nullable=False),
        if_not_exists=True,
        **options,
    )
    op.create_table(
        "daemons",
        Column("process", String(255), primary_key=True),
        Column("seen", Double, nullable=False),
        Column("mode", String(16), nullable=False),
        Column("next_cycle", Double),
        Column("problems", Text, nullable=False),
        Column("warnings", Text, nullable=False),
        if_not_exists=True,
        **options,
    )
