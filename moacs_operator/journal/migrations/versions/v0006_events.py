"""The table `actions` holds every event now. A cycle says whether it changed nothing."""

from alembic import op
from sqlalchemy import Boolean, Column, String, inspect

revision = "0006"
down_revision = "0005"

_COLUMNS = (
    ("actions", "code", String(32)),
    ("actions", "user", String(255)),
    ("actions", "cycle", String(32)),
    ("cycles", "is_idle", Boolean()),
)


def upgrade() -> None:
    """Each step can be repeated: MariaDB keeps what an upgrade did before it was cut short."""
    for table, name, type_ in _COLUMNS:
        if name not in {column["name"] for column in inspect(op.get_bind()).get_columns(table)}:
            op.add_column(table, Column(name, type_))
    # Earlier releases said this only in the summary, and 8dfd36f said it of failed cycles too.
    op.execute(
        "UPDATE cycles SET is_idle = (summary LIKE 'Nothing changed.%' AND outcome <> 'failed')"
    )
