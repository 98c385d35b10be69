"""What the reserve is learned from, and the sizes that the last cycle found."""

from collections.abc import Mapping

from msgspec import Struct, json
from sqlalchemy import Connection, delete, insert, select, update

from moacs_operator.journal.database import Database
from moacs_operator.journal.latest import read_latest, replace_latest
from moacs_operator.journal.tables import boots, demand
from moacs_operator.policy.cloud.outlook import Minutes, ReserveSize

Hours = Mapping[tuple[str, int], Minutes]  # by neighborhood and hour

_MINUTES = json.Decoder(Minutes)


class Watch(Struct, frozen=True):
    since: float = 0  # from then on, cycles have looked at the cloud without a long break
    last: float = 0
    hours: dict[str, tuple[int, int]] = {}  # by neighborhood: the start and end of its history
    pool_of: dict[str, str] = {}  # each host's neighborhood, when `hours` last changed


class Reserves(Struct, frozen=True):
    at: float = 0
    sizes: tuple[ReserveSize, ...] = ()


class Demand:
    """Every method may raise JournalError."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def watch(self) -> Watch:
        return read_latest(self._database, "watch", Watch)

    def set_watch(self, watch: Watch) -> None:
        with self._database.transaction() as connection:
            replace_latest(connection, "watch", watch)

    def reserves(self) -> Reserves:
        return read_latest(self._database, "reserves", Reserves)

    def set_reserves(self, reserves: Reserves) -> None:
        with self._database.transaction() as connection:
            replace_latest(connection, "reserves", reserves)

    def add(self, hours: Hours, watch: Watch, heirs: Mapping[str, str], oldest_hour: int) -> None:
        """`watch` says which hours are known now. `heirs` take over other histories."""
        with self._database.transaction() as connection:
            for gone, heir in heirs.items():
                rows = update(demand).where(demand.c.neighborhood == gone)
                connection.execute(rows.values(neighborhood=heir, adds_up=True))
            _insert(connection, hours, adds_up=False)
            replace_latest(connection, "watch", watch)
            connection.execute(delete(demand).where(demand.c.hour < oldest_hour))

    def add_refused(self, hours: Hours) -> None:
        with self._database.transaction() as connection:
            _insert(connection, hours, adds_up=True)

    def since(self, hour: int) -> list[tuple[str, int, Minutes]]:
        """An hour may come several times, and its changes then add up."""
        query = select(demand).where(demand.c.hour >= hour).order_by(demand.c.id)
        with self._database.reading() as connection:
            rows = connection.execute(query).all()
        # A dry run and a daemon can both store an hour. Then the later row counts.
        distinct = {(pool, at, adds_up and id_): text for id_, at, pool, adds_up, text in rows}
        return [(pool, at, _MINUTES.decode(text)) for (pool, at, _), text in distinct.items()]

    def boot_seconds(self) -> dict[str, float]:
        with self._database.reading() as connection:
            return {row.host: row.seconds for row in connection.execute(select(boots))}

    def set_boot_seconds(self, host: str, seconds: float) -> None:
        with self._database.transaction() as connection:
            connection.execute(delete(boots).where(boots.c.host == host))
            connection.execute(insert(boots), {"host": host, "seconds": seconds})


def _insert(connection: Connection, hours: Hours, *, adds_up: bool) -> None:
    rows = [
        {"neighborhood": pool, "hour": hour, "minutes": json.encode(minutes).decode()}
        for (pool, hour), minutes in hours.items()
    ]
    if rows:
        connection.execute(insert(demand).values(adds_up=adds_up), rows)
