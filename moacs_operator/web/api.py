"""The routes under /v1. The first line of each docstring is its summary in the description."""

from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, Literal, get_args

import msgspec
from msgspec import Meta, Struct, structs
from werkzeug.exceptions import NotFound

from adapters.errors import InputError
from moacs_operator.execution.outcome import Outcome
from moacs_operator.journal.event_kinds import EventKind, Topic
from moacs_operator.journal.history import (
    Filter,
    History,
    Notice,
    events_after,
    iso,
    read_events,
    read_history,
)
from moacs_operator.journal.requests import Request
from moacs_operator.operations import approval, control, times
from moacs_operator.operations.hosts import Hosts
from moacs_operator.operations.latest_plan import State, shown_plan
from moacs_operator.operations.requests import orders
from moacs_operator.operations.requests.orders import Receipt
from moacs_operator.operations.savings import Savings, savings
from moacs_operator.operations.status import Status, read_status
from moacs_operator.plan import Plan
from moacs_operator.policy.capacity.usage import Capacity, Fitting
from moacs_operator.policy.cloud.names import named_hosts
from moacs_operator.web.openapi import Merged, describe
from moacs_operator.web.policy import Right
from moacs_operator.web.route import Call, Name, Nothing, Route, Text

Json = Mapping[str, Any]
Time = Annotated[
    str, Meta(max_length=40, description="Such as 2027-01-12, 2027-01-12T09:30 (UTC) or 7d.")
]
Limit = Annotated[int, Meta(ge=1, le=10_000)]
Names = Annotated[
    tuple[Name, ...],
    Meta(max_length=1000, description="Hosts, host aggregates or patterns for hosts."),
]
Movable = Literal["stopped", "numa", "locked"]
MOVABLE: tuple[Movable, ...] = get_args(Movable)
_SHOWN_EVENTS = [kind for kind in EventKind if kind.topic != Topic.PROGRESS]


class Period(Nothing, frozen=True):
    since: Time | None = None
    until: Time | None = None

    def seconds(self, call: Call) -> tuple[float, float]:
        return times.period(self.since, self.until, call.backend.now(), prefix="")


class HistoryQuery(Period, frozen=True):
    server: Name | None = None
    host: Name | None = None
    project: Name | None = None
    limit: Limit = 2000


class SavingsQuery(Period, frozen=True):
    price: Annotated[float, Meta(ge=0, le=10**6)] | None = None
    carbon: Annotated[float, Meta(ge=0, le=10)] | None = None


class EventsQuery(Nothing, frozen=True):
    after: Annotated[int, Meta(ge=0, le=2**53, description="The id of an event.")] | None = None
    limit: Limit = 1000


class CapacityQuery(Nothing, frozen=True):
    flavor: Name | None = None


class Id(Nothing, frozen=True):
    id: Annotated[str, Meta(pattern=r"^[\w-]+$", max_length=64)]


class Pause(Nothing, frozen=True):
    reason: Text = ""


class Clear(Nothing, frozen=True):
    name: Name


class Wake(Nothing, frozen=True):
    hosts: Annotated[Names, Meta(min_length=1)]


class Drain(Wake, frozen=True):
    reason: Text = ""
    partial: bool = False
    urgent: bool = False
    to: Names = ()
    also_move: tuple[Movable, ...] = ()
    ignore_load_targets: bool = False

    def request(self, call: Call) -> Request:
        snapshot = call.backend.snapshot_with((*self.hosts, *self.to))
        return orders.drain_request(snapshot, call.user, **structs.asdict(self))


class Events(Struct):
    events: list[Notice]


class PlanState(Struct):
    id: str
    made: str
    state: State


class Previewed(Struct):
    hosts_named: tuple[str, ...]
    outcome: Outcome


class Truncated(Struct):
    truncated: bool = False


def status(call: Call, _: Nothing) -> Status:
    """What `moacs status -f json` prints."""
    return read_status(call.backend.journal, call.backend.config.run)


def hosts(call: Call, _: Nothing) -> Hosts:
    """What `moacs hosts -f json` prints."""
    return Hosts(list(call.backend.current_sight.hosts.values()))


def history(call: Call, query: HistoryQuery) -> History | Json:
    """What `moacs history -f json` prints.

    Each list has only its latest `limit` rows. If older rows are left out, `truncated` is true.
    """
    (since, until), limit = query.seconds(call), query.limit
    names = {"server": query.server, "host": query.host, "project": query.project}
    found = read_history(
        call.backend.journal, Filter(since=since, until=until, limit=limit + 1, **names)
    )
    lists = structs.asdict(found)
    if all(len(rows) <= limit for rows in lists.values()):
        return found
    return {name: rows[-limit:] for name, rows in lists.items()} | {"truncated": True}


def saved(call: Call, query: SavingsQuery) -> Json:
    """What `moacs savings -f json` prints."""
    journal, power = call.backend.journal, call.backend.config.power
    found = savings(journal, power, *query.seconds(call), price=query.price, carbon=query.carbon)
    return found.document()


def capacity(call: Call, query: CapacityQuery) -> Capacity | Json:
    """What `moacs capacity -f json` prints."""
    sight = call.backend.current_sight
    if query.flavor is None:
        return sight.capacity
    found = sight.capacity_for(query.flavor)
    return structs.asdict(found) | structs.asdict(found.flavors[0])


def events(call: Call, query: EventsQuery) -> Events:
    """The latest events, or the first events after the given id. The oldest comes first."""
    journal = call.backend.journal
    if query.after is None:
        return Events(read_events(journal, _SHOWN_EVENTS, Filter(limit=query.limit)))
    return Events(events_after(journal, _SHOWN_EVENTS, query.after, query.limit))


def plan(call: Call, _: Nothing) -> Json:
    """The plan that waits for approval, or else the latest plan."""
    if not (shown := shown_plan(call.backend.journal)):
        raise NotFound("No cycle has made a plan yet.")
    state = PlanState(shown.id, iso(shown.made), shown.state)
    return structs.asdict(state) | structs.asdict(shown.plan)


def approve(call: Call, named: Id) -> Json:
    """Let the next cycle carry out the plan that waits."""
    approval.approve(call.backend.journal, named.id, call.user)
    return {"approved": named.id}


def reject(call: Call, named: Id) -> Json:
    """Discard the plan that waits."""
    approval.reject(call.backend.journal, named.id, call.user)
    return {"rejected": named.id}


def pause(call: Call, given: Pause) -> Json:
    """Stop migrating, disabling and powering off."""
    control.pause(call.backend.journal, given.reason, call.user)
    return {"paused": True}


def resume(call: Call, _: Nothing) -> Json:
    """End a pause."""
    control.resume(call.backend.journal, call.user)
    return {"paused": False}


def clear(call: Call, given: Clear) -> Json:
    """Clear alarms and other holds, as `moacs status --clear NAME` does."""
    if given.name == "cloud":  # it would let the journal be used with another cloud
        raise InputError("Run `moacs status --clear cloud` on the controller.")
    return {"cleared": len(control.clear(call.backend.journal, [given.name], call.user))}


def preview(call: Call, given: Drain) -> Json:
    """What `moacs drain --dry-run -f json` prints. This changes nothing."""
    cycle = call.backend.preview(request := given.request(call))
    planned: dict[str, Any] = msgspec.to_builtins(cycle.plan)
    return planned | structs.asdict(Previewed(request.hosts, cycle.outcome))


def drain(call: Call, given: Drain) -> Receipt:
    """Ask the active daemon to empty and disable hosts for maintenance."""
    return _hand_over(call, given.request(call))


def wake(call: Call, given: Wake) -> Receipt:
    """Ask the active daemon to power on and enable hosts that moacs disabled or drained."""
    named = named_hosts(call.backend.snapshot_with(given.hosts), given.hosts)
    return _hand_over(call, Request(action="wake", hosts=named, user=call.user))


def receipt(call: Call, named: Id) -> Receipt:
    """How far a drain or a wake has come, and its outcome."""
    if not (found := orders.receipt_of(call.backend.journal, named.id)):
        raise NotFound("moacs has no such request. It keeps a request for one day.")
    return found


def description(_: Call, __: Nothing) -> Json:
    """This description."""
    return _description()


def _hand_over(call: Call, request: Request) -> Receipt:
    orders.hand_to_daemon(call.backend.context, request)
    return receipt(call, Id(request.id))


@cache
def _description() -> Json:
    return describe(ROUTES)


def _one(name: str, field: str, kind: type) -> type:
    return msgspec.defstruct(name, [(field, kind)])


_PAUSED = _one("Paused", "paused", bool)
_SAVINGS = msgspec.defstruct(
    "Savings",
    [(f.name, str if f.name in ("since", "until") else f.type) for f in structs.fields(Savings)],
)

ROUTES = (
    Route("GET", "/v1/status", Right.READ, status, Status),
    Route("GET", "/v1/hosts", Right.READ, hosts, Hosts),
    Route("GET", "/v1/history", Right.READ, history, Merged(History, Truncated)),
    Route("GET", "/v1/savings", Right.READ, saved, _SAVINGS),
    Route("GET", "/v1/capacity", Right.READ, capacity, Merged(Capacity, maybe=Fitting)),
    Route("GET", "/v1/events", Right.READ, events, Events),
    Route("GET", "/v1/plan", Right.READ, plan, Merged(PlanState, Plan)),
    Route("POST", "/v1/plan/approve", Right.APPROVE, approve, _one("Approved", "approved", str)),
    Route("POST", "/v1/plan/reject", Right.APPROVE, reject, _one("Rejected", "rejected", str)),
    Route("POST", "/v1/pause", Right.PAUSE, pause, _PAUSED),
    Route("POST", "/v1/resume", Right.RESUME, resume, _PAUSED),
    Route("POST", "/v1/alarms/clear", Right.CLEAR, clear, _one("Cleared", "cleared", int)),
    Route("POST", "/v1/drain/preview", Right.DRAIN, preview, Merged(Previewed, Plan)),
    Route("POST", "/v1/drain", Right.DRAIN, drain, Receipt, 202),
    Route("POST", "/v1/wake", Right.WAKE, wake, Receipt, 202),
    Route("GET", "/v1/requests/{id}", Right.READ, receipt, Receipt),
    Route("GET", "/v1/openapi.json", None, description, dict[str, Any]),
)
