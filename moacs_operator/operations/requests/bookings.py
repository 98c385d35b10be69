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


def alike_before(snapshot: Snapshot, request: Request, others: Collection[Request]) -> int:
    """Including the servers of this size that earlier requests expect, for they come first."""
    own, found = room_of(request), _alike(snapshot, room_of(request))
    for other in others:
        room = room_of(other)
        zones = {room.wish.zone, own.wish.zone} - {None}
        if (
            _size(room) == _size(own)
            and len(zones) < 2
            and (room.at, other.id) < (own.at, request.id)
        ):
            found += still_expected(snapshot, room)
    return found


def with_rooms_taken(
    context: ReadContext, snapshot: Snapshot, others: Collection[Request]
) -> Snapshot:
    """The room of each other request becomes an allocation, first on the hosts that it keeps."""
    for other in sorted(others, key=lambda other: not room_of(other).kept):
        room, rules = room_of(other), Rules(context.view_of(snapshot))
        left, fits = still_expected(snapshot, room), Fits(rules, room.wish)
        hosts, visible = {host.name: host for host in snapshot.hosts}, rules.cloud.snapshot.hosts
        usable = [
            *(host for host in visible if takes_boots(rules, host)),
            *wakeable(rules, visible),
        ]
        for host in sorted(usable, key=lambda host: host.name not in room.kept):
            if servers := min(left, fits.on(host, rules.free_in_snapshot[host.name])):
                size = room.wish.flavor.server.allocation()
                taken = {other.id: {resource: n * servers for resource, n in size.items()}}
                hosts[host.name] = replace(hosts[host.name], leaked=hosts[host.name].leaked | taken)
                left -= servers
        snapshot = replace(snapshot, hosts=tuple(hosts.values()))
    return snapshot


def _size(room: Room) -> tuple[int, int]:
    return room.wish.flavor.server.vcpus, room.wish.flavor.server.memory_mb


def _alike(snapshot: Snapshot, room: Room) -> int:
    elsewhere = {h.name for h in snapshot.hosts if room.wish.zone not in (None, h.zone)}
    return sum(
        server.flavor == room.wish.flavor.name or (server.vcpus, server.memory_mb) == _size(room)
        for server in snapshot.servers
        if server.host not in elsewhere
    )
