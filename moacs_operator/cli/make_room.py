"""`moacs make-room`."""

import msgspec

from adapters.errors import InputError, brief, did_you_mean
from adapters.text import count, some, utc
from moacs_operator.cli.display import terminal, views
from moacs_operator.cli.display.terminal import say
from moacs_operator.cli.requests import Submitter
from moacs_operator.cli.settings import settings
from moacs_operator.config.layers import Sources
from moacs_operator.journal.requests import Request, Room
from moacs_operator.operations import times
from moacs_operator.operations.requests.bookings import KEPT_SECONDS
from moacs_operator.operations.requests.make_room import describe, preview_room, stand
from moacs_operator.operations.requests.serving import Result
from moacs_operator.policy.capacity.fits import find_flavor
from moacs_operator.policy.cloud.admission import Wish
from moacs_operator.runtime.control import Control
from moacs_operator.runtime.user import current_user
from moacs_operator.wiring import Site


def make_room(
    *,
    flavor: str,
    os_cloud: str | None,
    config_files: Sources,
    output: str,
    servers: int,
    zone: str | None,
    at: str | None,
    duration: str | None,
    dry_run: bool,
    ignore_load_targets: bool,
) -> bool:
    site = Site(settings(config_files), os_cloud, Control())
    context = site.context
    now = context.clock.now()
    start = 0 if at is None else times.coming_time("--at", at, now)
    seconds = KEPT_SECONDS if duration is None else times.duration("--for", duration)
    until = 0 if at is None and duration is None else (start or now) + seconds
    is_later, standing = start > now, None
    with terminal.progress("Making room") as site.control.display:
        wish, snapshot = Wish(find_flavor(flavor, context.reader.flavors()), zone), context.read()
        zones = {host.zone for host in snapshot.hosts if host.zone}
        if zone is not None and zone not in zones:
            cure = did_you_mean(zone, zones, "`moacs capacity` lists the zones.")
            raise InputError(f"No zone is called {brief(zone, 80)!r}. {cure}")
        room = _storable(Room(wish=wish, count=servers, at=start, until=until))
        request = Request(
            action="make-room",
            reason=describe(room),
            room=room,
            ignores_load_targets=ignore_load_targets,
            user=current_user(),
        )
        if dry_run or is_later:
            site.check_journal()
            preview = preview_room(context, snapshot, request)
            result = Result(plan=preview.plan, outcome=preview.outcome)
        else:
            result = Submitter(site).submit(request)
        if until and not dry_run and result.outcome.status in ("done", "dry-run"):
            site.claim_journal()
            standing = stand(context, request, result.plan, result.outcome)
            result.outcome.status = "done"
    plan, outcome = result.plan, result.outcome

    def view() -> None:
        if plan and not outcome.errors:
            moves = count(len(plan.migrations), "migration")
            when = ", as the cloud is now" if is_later else ""
            if plan.is_empty:
                say(f"The cloud has room for {describe(room)} already.", "bold")
            else:
                say(f"The plan to make room for {describe(room)} has {moves}{when}.", "bold")
            if plan.wake:
                say(f"Hosts to enable: {some(plan.wake, 8)}.")
            if is_later:
                views.moves(plan, every_move=True)
            else:
                views.moves_of_request(plan, outcome)
            say()
        if dry_run:
            say("This was a dry run.")
        if dry_run or is_later:
            views.notes(outcome.notes)
        else:
            views.outcome_of(outcome)

    document = msgspec.to_builtins(plan or {}) | {"outcome": outcome}
    if standing:
        document |= {"id": standing.short_id, "begins": utc(standing.due), "until": utc(until)}
    terminal.show(output, document, view)
    terminal.complain(outcome.errors)
    return outcome.status in ("done", "dry-run")


def _storable(room: Room) -> Room:
    """Nova accepts extra specs that no host can have. The journal could not read such a request."""
    try:
        return msgspec.json.decode(msgspec.json.encode(room), type=Room)
    except msgspec.ValidationError as error:
        raise InputError(
            f"The flavor {room.wish.flavor.name} has a value that moacs cannot use "
            f"({brief(error, 200)}). Correct its extra specs, or give a size."
        ) from None
