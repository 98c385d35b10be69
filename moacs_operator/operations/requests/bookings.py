"""How the standing requests of `moacs make-room` share the cloud, and count their servers."""

from collections.abc import Collection

from msgspec.structs import replace

from adapters.snapshot import Snapshot
from moacs_operator.execution.context import ReadContext
from moacs_operator.journal.requests import BEGUN, PARKED, WAITING, Request, Room
from moacs_operator.policy.capacity.fits import Fits, takes_boots
from moacs_operator.policy.reserve.disabled import wakeable
from moacs_operator.policy.rules.rulebook import Rules

KEPT_SECONDS = 3600  # if the operator gives no time


def room_of(request: Request) -> Room:
    assert request.room
    return request.room


def standing(context: ReadContext) -> list[Request]:
    return [each for each in context.requests.all(PARKED, WAITING, BEGUN) if each.room and each.due]


def is_replaced_by(old: Room, new: Room) -> bool:
    """The operator repeats the command, perhaps with another count or duration."""
    is_same = old.wish.flavor.name == new.wish.flavor.name and old.wish.zone == new.wish.zone
    return is_same and old.at == new.at and bool(new.until)


def rivals(context: ReadContext, request: Request) -> list[Request]:
    """The other standing requests that want capacity at the same time."""
    own, now = room_of(request), context.clock.now()
    start, end = max(own.at, now), own.until or now + KEPT_SECONDS
    return [
        other
        for other in standing(context)
        if other.id != request.id
        and not is_replaced_by(room := room_of(other), own)
        and room.at < end
        and room.until > start
    ]


def still_expected(snapshot: Snapshot, room: Room) -> int:
    booted = 0 if room.alike_before is None else _alike(snapshot, room) - room.alike_before
    return max(0, room.count - max(0, booted))


def alike_before(context: ReadContext, snapshot: Snapshot, request: Request) -> int:
    """Including the servers of this size that earlier requests expect, for they come first."""
    own, found = room_of(request), _alike(snapshot, room_of(request))
    for other in rivals(context, request):
        room = room_of(other)
        is_counting = room.alike_before is not None and room.at <= context.clock.now()
        is_earlier = is_counting or (room.at, other.id) < (own.at, request.id)
        zones = {room.wish.zone, own.wish.zone} - {None}
        if is_earlier and _size(room) == _size(own) and len(zones) < 2:
            found += still_expected(snapshot, room)
    return found


def without_rival_rooms(context: ReadContext, snapshot: Snapshot, request: Request) -> Snapshot:
    """The room of each rival becomes an allocation.

    A new request must fit beside all that its rivals will want. An accepted request leaves them
    only what they keep now, and the zones that they need. Otherwise each would wait for the other.
    """
    own, others = room_of(request), rivals(context, request)
    peak = _busiest(own, others)
    for other in sorted(others, key=lambda other: not room_of(other).wish.zone):
        room = room_of(other)
        needs_its_zone = bool(room.wish.zone and not own.wish.zone)
        is_whole = other in peak and (not request.due or needs_its_zone)
        snapshot = _taken(Rules(context.view_of(snapshot)), snapshot, other, own, is_whole=is_whole)
    return snapshot


def _busiest(own: Room, others: Collection[Request]) -> list[Request]:
    """The rivals of the moment at which they want the most memory."""
    moments = (max(room_of(other).at, own.at) for other in others)
    together = ([o for o in others if room_of(o).at <= at < room_of(o).until] for at in moments)
    return max(
        together,
        key=lambda each: sum(r.count * _size(r)[1] for r in map(room_of, each)),
        default=[],
    )


def _taken(
    rules: Rules, snapshot: Snapshot, other: Request, own: Room, *, is_whole: bool
) -> Snapshot:
    room, visible = room_of(other), rules.cloud.snapshot.hosts
    left, fits = still_expected(snapshot, room), Fits(rules, room.wish)
    hosts = {host.name: host for host in snapshot.hosts}
    usable = [*(host for host in visible if takes_boots(rules, host)), *wakeable(rules, visible)]
    for host in sorted(
        usable, key=lambda h: (h.name not in room.kept, h.name in own.kept, h.zone == own.wish.zone)
    ):
        most = left if is_whole else min(left, room.kept.get(host.name, 0))
        if servers := most and min(most, fits.on(host, rules.free_in_snapshot[host.name])):
            size = room.wish.flavor.server.allocation()
            taken = {other.id: {resource: n * servers for resource, n in size.items()}}
            hosts[host.name] = replace(hosts[host.name], leaked=hosts[host.name].leaked | taken)
            left -= servers
    return replace(snapshot, hosts=tuple(hosts.values()))


def _size(room: Room) -> tuple[int, int]:
    return room.wish.flavor.server.vcpus, room.wish.flavor.server.memory_mb


def _alike(snapshot: Snapshot, room: Room) -> int:
    elsewhere = {h.name for h in snapshot.hosts if room.wish.zone not in (None, h.zone)}
    return sum(
        server.flavor == room.wish.flavor.name or (server.vcpus, server.memory_mb) == _size(room)
        for server in snapshot.servers
        if server.host not in elsewhere
    )
