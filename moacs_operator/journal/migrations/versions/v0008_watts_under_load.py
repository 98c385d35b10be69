"""Measurements of hosts that have servers, with the load at that moment."""

from alembic import op
from sqlalchemy import Column, Double, String

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    op.create_table(
        "watts_under_load",
        Column("host", String(255), primary_key=True),
        Column("watts", Double, nullable=False),
        Column("cpu_load", Double, nullable=False),
        Column("at", Double, nullable=False),
        mysql_charset="utf8mb4",
        mysql_collate="utf8mb4_bin",
        if_not_exists=True,
    )
