"""The ports that were up before each move."""

from typing import Any

import sqlalchemy
from alembic import op
from sqlalchemy import Column, Text

revision = "0002"
down_revision = "0001"


def _add(table: str, column: Column[Any]) -> None:
    # Neither database undoes DDL, so an upgrade that was cut short must be able to go on.
    present = sqlalchemy.inspect(op.get_bind()).get_columns(table)
    if all(other["name"] != column.name for other in present):
        op.add_column(table, column)


def upgrade() -> None:
    _add("moves", Column("ports", Text))
