"""Say which soft server groups had to give way."""

from collections import Counter
from collections.abc import Iterable

from moacs_operator.plan import Move
from moacs_operator.policy.rules.state import CloudState

_MOST_NOTES = 5


def soft_groups_notes(after: CloudState, moves: Iterable[Move]) -> list[str]:
    if after.cloud.config.scope.honor_soft_groups is not None:
        return []
    notes = {}
    for server in (after.servers[move.server] for move in moves):
        for group in after.groups.get(server.id, ()):
            members = [after.servers[id_] for id_ in group.members if id_ in after.servers]
            hosts = Counter(after.where[member.id] for member in members)
            if group.policy == "soft-anti-affinity" and hosts[after.where[server.id]] > 1:
                notes[group] = f"up to {max(hosts.values())} of its members share a host"
            elif group.policy == "soft-affinity" and len(hosts) > len({m.host for m in members}):
                notes[group] = f"its members end up on {len(hosts)} hosts"
    lines = [f"The {g.policy} group {g.name} gives way: {how}." for g, how in notes.items()]
    if len(lines) > _MOST_NOTES:
        lines[_MOST_NOTES - 1 :] = [f"{len(lines) - _MOST_NOTES + 1} more soft groups give way."]
    return [*lines, "To forbid this, set [scope] honor_soft_groups = true."] if lines else []
