"""The plan of the latest cycle, and how far the running plan has come."""

from typing import Literal

from msgspec import Struct

from moacs_operator.journal.database import Database
from moacs_operator.journal.latest import read_latest, replace_latest
from moacs_operator.plan import Plan
from moacs_operator.policy.advice.before_and_after import Picture

Use = Literal["dry-run", "proposed", "begun"]  # what the cycle did with its plan


class HostReasons(Struct, frozen=True, array_like=True):
    """As `moacs explain` gives them."""

    fate: str
    reasons: tuple[str, ...]
    remedy: str | None


class LatestPlan(Struct, frozen=True, kw_only=True):
    id: str = ""  # under which it waited for approval, or else that of its cycle
    made: float = 0
    use: Use = "dry-run"
    plan: Plan | None = None
    picture: Picture = {}
    hosts: dict[str, HostReasons] = {}  # from the latest cycle, even if an older plan waits
    judged: float = 0  # the time of that cycle


class _Target(Struct, frozen=True):
    cycle: str = ""
    migrations: int = 0


class Plans:
    """Every method may raise JournalError."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def latest(self) -> LatestPlan:
        return read_latest(self._database, "plan", LatestPlan)

    def set_latest(self, plan: LatestPlan) -> None:
        with self._database.transaction() as connection:
            replace_latest(connection, "plan", plan)

    def set_target(self, cycle: str, migrations: int) -> None:
        with self._database.transaction() as connection:
            replace_latest(connection, "target", _Target(cycle, migrations))

    def target(self, cycle: str) -> int:
        """The number of migrations that the cycle has set out to make."""
        target = read_latest(self._database, "target", _Target)
        return target.migrations if target.cycle == cycle else 0
