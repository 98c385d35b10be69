"""The enabled hosts and the reserve of each hour, and an index for the kinds of events."""

from alembic import op
from sqlalchemy import Column, Double, Integer, inspect

revision = "0009"
down_revision = "0008"


def upgrade() -> None:
    """Each step can be repeated: MariaDB keeps what an upgrade did before it was cut short."""
    schema = inspect(op.get_bind())
    present = {column["name"] for column in schema.get_columns("hours")}
    if "enabled" not in present:
        op.add_column("hours", Column("enabled", Integer))
    if "reserve" not in present:
        op.add_column("hours", Column("reserve", Double))
    if "ix_actions_action" not in {index["name"] for index in schema.get_indexes("actions")}:
        op.create_index("ix_actions_action", "actions", ["action"])
