"""The solver's result, while the emptying of a host can still be cancelled."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from msgspec.structs import replace

import solver
from moacs_operator.plan import Move, move_of
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.goals.draft import Draft
from moacs_operator.policy.reserve.reserve import Reserve, keeps_room
from moacs_operator.policy.reserve.room import Gap
from moacs_operator.policy.rules.reason import Reason


class Releases:
    """It applies the result to `draft.state`, with the gaps of the reserve.

    End with `add_to_draft` or `discard`.
    """

    def __init__(self, draft: Draft, result: solver.Result) -> None:
        self._draft, self._cloud = draft, draft.cloud
        self._moves = dict(enumerate(_named(self._cloud, move) for move in result.moves))
        self._serving: dict[str, list[int]] = defaultdict(list)
        for position, move in self._moves.items():
            draft.state.move(move.server, move.destination)
            for host in move.serves or ():
                self._serving[host].append(position)
        self._released = dict.fromkeys(self._names(result.released))
        self._begun, self._started = self._names(result.begun), self._names(result.switched_on)
        self._replaced = self._names(result.switched_off)
        self._idle = {h: None for h in (*draft.disable, *self._replaced) if h not in self._started}
        self.to_wake = [host for host in self._started if host not in draft.disable]
        for host in self.to_wake:
            draft.state.hosts[host] = self._cloud.hosts[host].woken()
        self.kept: dict[str, Reason] = {}
        for reserve in draft.candidates.reserves.values():
            self._keep_gaps(reserve)
            self._drop_needless(reserve)
        self.sources = {*self._released, *self._begun}

    @property
    def saves_power(self) -> bool:
        draft, energy, now = self._draft, self._cloud.energy, self._cloud.residents
        off = {*self._released, *self._idle} - self.kept.keys()
        changed = {*off, *draft.disable, *self.to_wake}
        changed.update(host for m in self._moves.values() for host in (m.source, m.destination))
        before = energy.total({h: now[h] for h in changed - {*draft.disable, *self.to_wake}})
        return energy.total({h: draft.state.residents[h].values() for h in changed - off}) < before

    def _keep_gaps(self, reserve: Reserve) -> None:
        """Keep hosts enabled for missing gaps. The solver ensures only the total spare capacity."""
        draft, released = self._draft, [h for h in reserve.hosts if h in self._released]
        if not (released or reserve.hosts.keys() & self._replaced) or not reserve.gaps:
            return
        going = [*released, *(host for host in reserve.hosts if host in self._idle)]
        before = reserve.room(draft.candidates.state)
        for gap in reserve.missing(reserve.room(draft.state).without(set(going))):
            if reserve.room(draft.state).without(set(going)).hosts_with(gap):
                continue  # a host that was kept for an earlier gap has this gap too
            had_it = set(before.hosts_with(gap))
            if host := next((h for h in going if h in had_it and self._stands_alone(h)), None):
                self._cancel([host], gap)
            elif host := next((h for h in going[::-1] if reserve.could_give(h, gap)), None):
                self.kept[host] = keeps_room(gap.purpose)
            elif had_it:
                self._cancel(going, gap)
                return
            else:
                continue
            going.remove(host)
            if not going:  # then the migrations would save no power
                self._cancel(released, gap)
                return

    def _drop_needless(self, reserve: Reserve) -> None:
        """The solver also keeps capacity free for patience, which is no reason to start a host."""
        state = self._draft.state
        if not (empty := [h for h in self._started if h in reserve.hosts and state.is_empty(h)]):
            return
        going = {*self._released, *self._idle} - self.kept.keys()
        visited = {move.destination for move in self._moves.values()}
        for host in reserve.to_disable(reserve.room(state).without(going), empty):
            if host not in self.to_wake:
                self._idle[host] = None
            elif host not in visited:
                self.to_wake.remove(host)
                state.hosts[host] = self._cloud.hosts[host]

    def add_to_draft(self) -> None:
        draft = self._draft
        place = {old: new for new, old in enumerate(self._moves, len(draft.moves))}
        draft.moves += [
            replace(move, waits_for=tuple(place[earlier] for earlier in move.waits_for))
            if move.waits_for
            else move
            for move in self._moves.values()
        ]
        draft.released, draft.unfinished = list(self._released), self._begun
        draft.wake, draft.replacements = [*draft.wake, *self.to_wake], self.to_wake
        draft.disable = [host for host in (*self._released, *self._idle) if host not in self.kept]
        draft.kept |= self.kept

    def discard(self) -> None:
        self._undo(self._moves)
        for host in self.to_wake:
            self._draft.state.hosts[host] = self._cloud.hosts[host]

    def _names(self, hosts: Iterable[int]) -> list[str]:
        return [self._cloud.snapshot.hosts[host].name for host in hosts]

    def _stands_alone(self, host: str) -> bool:
        """Whether only the host's own servers migrate to empty it, and for no other host."""
        moves = [self._moves[position] for position in self._serving[host]]
        return bool(moves) and all(m.source == host and m.serves == (host,) for m in moves)

    def _cancel(self, hosts: Sequence[str], gap: Gap) -> None:
        self._undo({position for host in hosts for position in self._serving.pop(host, ())})
        for host in (host for host in hosts if host not in self._draft.disable):
            self._released.pop(host, None)
            self.kept.setdefault(host, keeps_room(gap.purpose))

    def _undo(self, positions: Iterable[int]) -> None:
        for position in sorted(positions, reverse=True):
            move = self._moves.pop(position)
            self._draft.state.move(move.server, move.source)


def _named(cloud: CloudView, move: solver.Move) -> Move:
    hosts, server = cloud.snapshot.hosts, cloud.snapshot.servers[move.server]
    source, destination = hosts[move.source].name, hosts[move.destination].name
    serves = tuple([hosts[host].name for host in move.serves])
    return move_of(server, source, destination, waits_for=move.waits_for, serves=serves)
