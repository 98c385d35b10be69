"""The history of demand and the boot times, from which moacs learns the reserve."""

from typing import Any

from alembic import op
from sqlalchemy import Boolean, Column, Double, Integer, String, Text
from sqlalchemy.dialects.mysql import LONGTEXT

revision = "0007"
down_revision = "0006"

_LONG = Text().with_variant(LONGTEXT(), "mysql", "mariadb")
_OPTIONS: dict[str, Any] = {
    "mysql_charset": "utf8mb4",
    "mysql_collate": "utf8mb4_bin",
    "if_not_exists": True,
}


def upgrade() -> None:
    """Each step can be repeated: MariaDB keeps what an upgrade did before it was cut short."""
    op.create_table(
        "demand",
        Column("id", Integer, primary_key=True),
        Column("hour", Integer, nullable=False),
        Column("neighborhood", Text, nullable=False),
        Column("adds_up", Boolean, nullable=False),
        Column("minutes", _LONG, nullable=False),
        **_OPTIONS,
    )
    op.create_index("ix_demand_hour", "demand", ["hour"], if_not_exists=True)
    op.create_table(
        "boots",
        Column("host", String(255), primary_key=True),
        Column("seconds", Double, nullable=False),
        **_OPTIONS,
    )
    op.create_table(
        "latest",
        Column("name", String(32), primary_key=True),
        Column("body", _LONG, nullable=False),
        **_OPTIONS,
    )
