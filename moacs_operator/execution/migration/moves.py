"""A plan's migrations as work to do, with the state of each."""

from dataclasses import dataclass, field

from adapters.snapshot import MoveKind, server_label
from adapters.text import some
from moacs_operator.execution.outcome import Attempt
from moacs_operator.execution.states import MOVE, MoveState, changed
from moacs_operator.journal.store import Purpose
from moacs_operator.plan import Move, Plan
from moacs_operator.policy.rules.plan_options import PlanOptions

_REASONS = {
    "relief": "{} was overloaded",
    "maintenance": "an operator drained {}",
    "aside": "to make space on {} for a drain",
    "room": "to make space for `moacs make-room`",
    "rollback": "to return it to its host, which could not be emptied",
    "return": "it had lost its network on {}",
}


@dataclass(eq=False, kw_only=True)
class PlannedMove:
    server: str
    name: str
    source: str
    destination: str
    purpose: Purpose
    kind: MoveKind = "live"
    serves: tuple[str, ...] = ()
    begins: tuple[str, ...] = ()  # the hosts that it helps to empty, and a later cycle finishes
    waits_for: list["PlannedMove"] = field(default_factory=list)
    ports: tuple[str, ...] = ()  # which are down now, and must be up afterwards
    state: MoveState = MoveState.PENDING
    why: str = ""
    failures: int = 0
    failed_on: str | None = None  # the destination of its last try
    was_deleted: bool = False  # its server was deleted during the migration
    failed_before: bool = False  # in an earlier cycle
    is_blameless: bool = False  # neither its server nor its source caused the failure
    home: str | None = None  # the last host on which the server's network worked
    reopens_home: bool = False
    not_before: float = 0
    blocked_since: float | None = None
    tried: set[str] = field(default_factory=set)

    def become(self, state: MoveState, why: str = "") -> None:
        self.state, self.why = changed(MOVE, self.state, state), why or self.why

    @property
    def has_failed(self) -> bool:
        return self.state in (MoveState.FAILED, MoveState.UNSAFE)

    @property
    def is_open(self) -> bool:
        return self.state in (MoveState.PENDING, MoveState.RUNNING)

    @property
    def is_clear(self) -> bool:
        """The migrations that depend on it can start."""
        return self.state in (MoveState.DONE, MoveState.SKIPPED)

    @property
    def label(self) -> str:
        return server_label(self.server, self.name)

    @property
    def reason(self) -> str:
        if (hosts := self.serves or self.begins) and self.purpose in ("drain", "hop"):
            return f"to empty {some(hosts, 5)}"
        return _REASONS.get(self.purpose, "it was in the plan").format(self.source)

    @property
    def failure(self) -> str:
        return f"{self.label} could not leave {self.source}: {self.why.rstrip('.')}"

    def attempt(self, detail: str = "") -> Attempt:
        return Attempt(
            server=self.server,
            name=self.name,
            source=self.source,
            destination=self.destination,
            detail=detail,
        )


def moves_of(plan: Plan, options: PlanOptions) -> list[PlannedMove]:
    """A plan from elsewhere may give only the order. Then each step waits for the step before."""
    moves: list[PlannedMove] = []
    latest: dict[str, PlannedMove] = {}
    released = {*plan.released, *plan.to_disable}
    for step in plan.migrations:
        waits = moves[-1:] if step.waits_for is None else [moves[i] for i in step.waits_for]
        serves = tuple(host for host in step.serves or () if host in released)
        if step.source in released and step.server not in latest:
            serves = tuple(dict.fromkeys((*serves, step.source)))
        move = PlannedMove(
            server=step.server,
            name=step.name,
            source=step.source,
            destination=step.destination,
            purpose=_purpose_of(step, options),
            kind=step.kind,
            serves=serves,
            begins=tuple(host for host in step.serves or () if host in plan.unfinished),
            waits_for=waits,
        )
        if first_half := latest.get(step.server):
            first_half.purpose = "hop"
            move.waits_for.append(first_half)
            move.serves = tuple(dict.fromkeys((*move.serves, *first_half.serves)))
        latest[step.server] = move
        moves.append(move)
    for move in reversed(moves):  # a host also needs whatever its migrations wait for
        for earlier in move.waits_for:
            earlier.serves = tuple(dict.fromkeys((*earlier.serves, *move.serves)))
    return moves


def _purpose_of(step: Move, options: PlanOptions) -> Purpose:
    if options.draining:
        return "maintenance" if step.source in options.draining else "aside"
    return "room" if options.makes_room else "relief" if step.relief else "drain"
