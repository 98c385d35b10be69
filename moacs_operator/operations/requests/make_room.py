"""`moacs make-room`: have capacity ready for new servers, and keep it for a time.

A request with a `due` time is a standing request. At each step it makes the room again that other
boots have taken, until the new servers have booted or its time is over.
"""

import dataclasses
from collections.abc import Collection

from msgspec.structs import replace

from adapters.errors import MoacsError
from adapters.snapshot import Snapshot
from adapters.text import count, some, utc
from moacs_operator.execution.acting.actor import Actor
from moacs_operator.execution.acting.recovery import recover_first
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.cycle_record import Cycle
from moacs_operator.execution.migration.precheck import as_planned
from moacs_operator.execution.outcome import Outcome
from moacs_operator.journal import processes
from moacs_operator.journal.requests import PARKED, Request, Room
from moacs_operator.operations.requests import bookings
from moacs_operator.operations.requests.bookings import KEPT_SECONDS, room_of
from moacs_operator.operations.requests.carrying_out import carry_out, rest_consolidation
from moacs_operator.plan import Plan
from moacs_operator.policy.capacity.make_room import RoomPlan, decide_most_room, decide_room
from moacs_operator.policy.cloud.holds import Hold, Kind, why_held
from moacs_operator.policy.maintenance.duration import migration_seconds
from moacs_operator.policy.rules.plan_options import PlanOptions
from moacs_operator.policy.rules.rulebook import Rules

_ROUNDS = 3  # new servers may take some of the room meanwhile
_LONGEST_STEP_SECONDS = 600
_LAST_LOOK_SECONDS = 60  # before `at`; servers that boot after this look count as the new servers


def make_room(actor: Actor, request: Request, hosts: list[str], cycle: Cycle) -> None:
    room, outcome = room_of(request), cycle.outcome
    if request.due and actor.clock.now() >= room.until:
        return
    actor.journal.describe_cycle(cycle.id, "Reading the cloud.")
    snapshot = recover_first(actor, cycle)
    outcome.turn_errors_into_notes()  # these are about migrations of an earlier run
    if room.alike_before is None or actor.clock.now() < room.at:
        before = bookings.alike_before(actor, snapshot, request)
        request = replace(request, room=replace(room, alike_before=before))
    for turn in range(_ROUNDS + 1):
        planned = plan_room(actor, snapshot, request)
        cycle.measured_at, cycle.plan = actor.clock.monotonic(), cycle.plan or planned.plan
        if planned.plan.is_empty or turn == _ROUNDS:
            break
        halt = planned.plan.migrations and actor.writer.on_request().why_halt()
        if halt and not (request.due or turn):
            raise MoacsError(f"Nothing was changed: {halt}.")
        carry_out(actor, cycle, planned.plan, planned.after)
        has_tried = planned.plan.migrations or actor.control.stop_reason
        if outcome.status == "failed" and not has_tried:  # the next plan enables other hosts
            outcome.turn_errors_into_notes()
        if outcome.status != "done":
            break
        snapshot = actor.read()
    outcome.notes += planned.notes
    if cycle.gave_way:
        rest_consolidation(actor, request, planned.kept)
    elif outcome.status == "done" and (planned.why_not or not planned.plan.is_empty):
        outcome.fail(
            _no_room(
                room,
                planned.why_not
                or "hosts do not come back, or new servers keep taking the capacity",
            )
        )
    _keep(actor, request, planned, outcome)


def make_room_if_idle(actor: Actor, request: Request) -> Cycle | None:
    """The result, if it is a refusal. Even free capacity is not safe from a running plan."""
    if request.due:
        return None
    why = plan_room(actor, as_planned(actor.read(), ()), request).why_not
    errors = [_no_room(room_of(request), why)] if why else []
    return Cycle(outcome=Outcome(status="failed", errors=errors)) if errors else None


def preview_room(context: ReadContext, snapshot: Snapshot, request: Request) -> Cycle:
    """What the request would do now. It changes nothing, and records nothing."""
    planned = plan_room(context, snapshot, request)
    outcome = Outcome(status="dry-run", notes=planned.notes)
    if planned.plan.migrations and (why := why_held(context.journal.holds())):
        outcome.notes.append(f"No migration could start now: {why}.")
    if planned.why_not:
        outcome.fail(_no_room(room_of(request), planned.why_not))
    return Cycle(outcome=outcome, plan=planned.plan)


def plan_room(context: ReadContext, snapshot: Snapshot, request: Request) -> RoomPlan:
    """A server that is not measured counts in full, so moacs measures only if that is too much."""
    room, rivals = room_of(request), bookings.rivals(context, request)
    wanted = bookings.still_expected(snapshot, room)
    snapshot = bookings.without_rival_rooms(context, snapshot, request)
    options = PlanOptions(makes_room=True, ignores_load_targets=request.ignores_load_targets)

    def stop() -> bool:
        return not context.control.keep_going()

    def rules_with(measured: Collection[str]) -> Rules:
        return Rules(context.view_of(context.observe(snapshot, only=measured)), options)

    found = decide_room(rules := rules_with(()), room.wish, wanted, stop)
    if not (why := found.why_not):
        return found
    lifted = rules.with_options(ignores_load_targets=True)
    if not (options.ignores_load_targets or decide_room(lifted, room.wish, wanted, stop).why_not):
        if context.measures_slowly:
            rules = rules_with([host.name for host in snapshot.hosts])
            if not (found := decide_room(rules, room.wish, wanted, stop)).why_not:
                return found
        why = "only a [load] target is in the way. To override it, add `--ignore-load-targets`"
    if rivals:
        ids = some([rival.short_id for rival in rivals], 3)
        why += f". Other requests keep room at the same time ({ids}), as `moacs status` shows"
    if request.due:  # it was accepted, so its servers will come
        found = decide_most_room(rules, room.wish, wanted, stop)
    return dataclasses.replace(found, why_not=why)


def stand(context: ReadContext, request: Request, plan: Plan | None, outcome: Outcome) -> Request:
    """Store a standing request. The plan for the present cloud shows how early it must begin."""
    room, config, now = room_of(request), context.config, context.clock.now()
    for old in bookings.standing(context):
        if bookings.is_replaced_by(room_of(old), room):
            context.requests.remove(old.id)
            context.journal.release_of_request(old.id)
    # Twice the time that it seems to need, and the wait for a cycle's running migrations.
    moves = plan.migrations if plan else ()
    needed = config.power.timeout_minutes * 60 + migration_seconds(moves, config)
    due = max(room.at - 2 * needed - _LONGEST_STEP_SECONDS, now)
    if made := context.requests.stored(request.id):  # so the room was made just now
        standing = replace(made, due=now + _LAST_LOOK_SECONDS)
        context.requests.store(standing, PARKED)
    else:
        context.requests.add(standing := replace(request, due=due), PARKED)
    ready = (
        f"has the room ready at {utc(room.at)}, begins at {utc(due)}, and " if room.at > now else ""
    )
    outcome.notes.append(
        f"moacs {ready}keeps the room until {utc(room.until)}. To cancel that, run "
        f"`moacs status --clear {standing.short_id}`."
    )
    if not any(
        d.mode == "acting" and processes.is_alive(d.process, d.seen, now)
        for d in context.journal.daemons()
    ):
        outcome.notes.append(
            "No daemon is acting with this journal, so nothing will do this work. Start the daemon "
            "with `dry_run = false`."
        )
    return standing


def next_top_up(context: ReadContext, request: Request) -> float | None:
    now, room = context.clock.now(), request.room
    if not (room and request.due and now < room.until):
        return None
    step = min(context.config.run.interval_seconds, _LONGEST_STEP_SECONDS)
    last = room.at - _LAST_LOOK_SECONDS
    return min(now + step, last if now < last else room.until)


def summon_the_due(context: ReadContext) -> None:
    """A cycle stops for the first step of a standing request, but not for each later step."""
    for request in context.requests.due():
        if request.closed is None:
            context.requests.summon(request.id)


def describe(room: Room) -> str:
    zone = f" in zone {room.wish.zone}" if room.wish.zone else ""
    return f"{count(room.count, 'server')} of flavor {room.wish.flavor.name}{zone}"


def _no_room(room: Room, why: str) -> str:
    return f"moacs cannot make room for {describe(room)}: {why}."


def _keep(actor: Actor, request: Request, planned: RoomPlan, outcome: Outcome) -> None:
    room, journal, now = room_of(request), actor.journal, actor.clock.now()
    # After a failure, a standing request keeps as much as it had.
    kept = planned.kept if outcome.status == "done" else room.kept | planned.kept
    if not actor.requests.begin(replace(request, room=replace(room, kept=kept))):
        return  # an operator has cancelled it
    if outcome.status != "done" and not request.due:
        return
    until = room.until or now + KEPT_SECONDS
    why = f"has free capacity that `moacs make-room` keeps until {utc(until)}"
    holds = [Hold(Kind.KEPT_ROOM, host, why, until, request.id) for host in kept]
    if outcome.status != "done" and not actor.control.stop_reason:
        flavor = room.wish.flavor.name[:255]
        holds.append(Hold(Kind.MISSING_ROOM, flavor, outcome.summary(), until, request.id))
    journal.hold(*holds)
    old = journal.holds(Kind.KEPT_ROOM, Kind.MISSING_ROOM).all
    journal.release([hold for hold in old if hold.other == request.id and hold not in holds])
