"""Until when each period of savings is known to have lasted, and when a plan was approved."""

from alembic import op
from sqlalchemy import Column, Double, inspect, text

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    """Each step can be repeated: MariaDB keeps what an upgrade did before it was cut short."""
    connection = op.get_bind()
    for table, name in (("periods", "seen"), ("periods", "proven"), ("approvals", "approved")):
        if name not in {column["name"] for column in inspect(connection).get_columns(table)}:
            op.add_column(table, Column(name, Double))
    if "ix_periods_ended" not in {i["name"] for i in inspect(connection).get_indexes("periods")}:
        op.create_index("ix_periods_ended", "periods", ["ended"])
    signs_of_life = (
        "SELECT MAX(started) FROM cycles WHERE mode <> 'dry-run'",
        "SELECT MAX(started) FROM periods",
    )
    seen = max(connection.scalar(text(query)) or 0 for query in signs_of_life)
    connection.execute(
        text("UPDATE periods SET seen = :seen, proven = :seen WHERE ended IS NULL"), {"seen": seen}
    )
