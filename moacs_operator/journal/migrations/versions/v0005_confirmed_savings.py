"""How long each period of savings is known to have lasted, the time of approval, and indexes."""

from alembic import op
from sqlalchemy import Column, Double, inspect, text

revision = "0005"
down_revision = "0004"

_INDEXED = {
    "periods": ["ended"],
    "moves": ["server", "name", "source", "destination", "project"],
    "actions": ["subject"],
}


def upgrade() -> None:
    """Each step can be repeated: MariaDB keeps what an upgrade did before it was cut short."""
    connection = op.get_bind()
    for table, name in (("periods", "seen"), ("periods", "proven"), ("approvals", "approved")):
        if name not in {column["name"] for column in inspect(connection).get_columns(table)}:
            op.add_column(table, Column(name, Double))
    for table, names in _INDEXED.items():
        present = {index["name"] for index in inspect(connection).get_indexes(table)}
        for name in (name for name in names if f"ix_{table}_{name}" not in present):
            op.create_index(f"ix_{table}_{name}", table, [name])
    signs_of_life = (
        "SELECT MAX(started) FROM cycles WHERE mode <> 'dry-run'",
        "SELECT MAX(started) FROM periods",
    )
    seen = max(connection.scalar(text(query)) or 0 for query in signs_of_life)
    # `proven` stays empty, because earlier releases went on counting for hosts that were deleted.
    connection.execute(text("UPDATE periods SET seen = :seen WHERE ended IS NULL"), {"seen": seen})
