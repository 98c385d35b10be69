"""One neighborhood of a problem, renumbered from zero and laid out for the kernels."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from solver.model.problem import Flags, FlagTable, Floats, Ints, IntTable, Problem

MOST_KINDS = 96
_RELUCTANCE = 0.005  # moves, at most, for all vacant hosts together
_ALIKE = 2  # hosts worth trying, since one may be the server's own


class Layout(NamedTuple):
    capacity: IntTable  # never below the starting load
    demand: IntTable
    unit: Floats  # 1 / mean capacity, which makes dimensions comparable
    home: Ints
    movable: Flags
    largest_first: Ints  # the movable servers
    move_cost: Floats  # 1 for a move, and a small part for the memory that it copies
    mask: FlagTable  # mask[mask_of[server], host]: may the server move there?
    mask_of: Ints
    kind: Ints  # servers of one kind are interchangeable; -1 is one of a kind
    # Anti-affinity, as two ragged tables: a server's groups and a group's members.
    groups_from: Ints
    groups: Ints
    members_from: Ints
    members: Ints
    group_limit: Ints


@dataclass(frozen=True)
class Neighborhood:
    hosts: Ints  # positions in the whole problem
    servers: Ints
    layout: Layout
    load: Ints
    occupied: Flags  # these may have servers after a plan: they have servers now, or are vacant
    releasable: Flags
    spare: Ints
    platform: Ints
    vacant: Flags  # empty, but a plan for the fewest watts may fill them
    reluctance: Floats  # a slight cost of releasing each vacant host, to break ties

    def moved_to(self, where: Ints) -> "Neighborhood":
        """The same neighborhood once a placement has been carried out."""
        return replace(
            self,
            layout=self.layout._replace(home=where.copy()),
            load=totals(where, self.layout.demand, len(self.hosts)),
            occupied=np.bincount(where, minlength=len(self.hosts)) > 0,
        )


def split(problem: Problem, fillable: Sequence[int] = ()) -> Iterator[Neighborhood]:
    """Yield each neighborhood that has servers. `fillable` are empty hosts, the preferred first."""
    reluctance, count = np.zeros(len(problem.capacity)), max(len(fillable), 1)
    reluctance[list(fillable)] = _RELUCTANCE * np.arange(len(fillable), 0, -1) / count**2
    labels = problem.neighborhood
    movable = problem.movable.copy()
    apart: dict[int, list[tuple[list[int], int]]] = defaultdict(list)
    for group in problem.groups:
        members = sorted(set(group.members))
        if group.policy == "affinity":
            movable[members] &= len(members) == 1
            continue
        inside = defaultdict(list)
        for server in members:
            inside[int(labels[problem.home[server]])].append(server)
        for label, part in inside.items():
            if len(part) > group.max_per_host:
                apart[label].append((part, group.max_per_host))
    hosts_of = _positions(labels)
    for label, servers in _positions(labels[problem.home]).items():
        hosts = hosts_of[label]
        spare = problem.spare.get(label, np.zeros(problem.capacity.shape[1], np.int64))
        yield _cut(
            problem, hosts, servers, movable[servers], apart[label], spare, reluctance[hosts]
        )


def _positions(labels: Ints) -> dict[int, Ints]:
    """Where each label is, in rising order."""
    order = np.argsort(labels, kind="stable")
    distinct, starts = np.unique(labels[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts)[1:], strict=True))


def totals(where: Ints, amounts: Ints, hosts: int) -> Ints:
    """Add up the servers' rows on each host."""
    columns = [np.bincount(where, column, hosts) for column in amounts.T]
    return np.column_stack(columns).astype(np.int64)


def _cut(
    problem: Problem,
    hosts: Ints,
    servers: Ints,
    movable: Flags,
    groups: list[tuple[list[int], int]],
    spare: Ints,
    reluctance: Floats,
) -> Neighborhood:
    home = np.searchsorted(hosts, problem.home[servers])
    demand = problem.demand[servers]
    load = totals(home, demand, len(hosts))
    accepts = problem.accepts[hosts] & (load <= problem.capacity[hosts]).all(axis=1)
    # A dimension that every host could hold all of only slows the search.
    capacity = np.where(accepts[:, None], problem.capacity[hosts], load)
    binds = (capacity[accepts] < demand.sum(axis=0)).any(axis=0) | (spare > 0)
    binds[0] |= not binds.any()
    capacity, demand, load = (np.ascontiguousarray(a[:, binds]) for a in (capacity, demand, load))
    unit = 1 / np.maximum(capacity.mean(axis=0), 1)

    mask, mask_of = _masks(problem, hosts, servers)
    mask &= accepts
    members = [np.searchsorted(servers, part) for part, _ in groups]
    flat = np.concatenate([np.zeros(0, np.int64), *members])
    sizes = np.array([len(part) for part in members], np.int64)
    group_count = np.bincount(flat, minlength=len(servers))
    memory = problem.memory[servers]
    by_size = np.argsort(-(demand @ unit), kind="stable")
    layout = Layout(
        capacity=capacity,
        demand=demand,
        unit=unit,
        home=home,
        movable=movable,
        largest_first=by_size[movable[by_size]],
        move_cost=1 + 0.25 * memory / max(problem.memory.sum(), 1),
        mask=mask,
        mask_of=mask_of,
        kind=_kinds(np.column_stack([demand, memory, mask_of]), movable & (group_count == 0)),
        groups_from=np.concatenate([[0], group_count.cumsum()]),
        groups=np.repeat(np.arange(len(sizes)), sizes)[np.argsort(flat, kind="stable")],
        members_from=np.concatenate([[0], sizes.cumsum()]),
        members=flat,
        group_limit=np.array([limit for _, limit in groups], np.int64),
    )
    vacant = (reluctance > 0) & accepts
    occupied = vacant | (np.bincount(home, minlength=len(hosts)) > 0)
    releasable = problem.releasable[hosts] & occupied
    releasable[home[~movable | _stranded(layout, occupied)]] = False
    return Neighborhood(
        hosts,
        servers,
        layout,
        load,
        occupied,
        releasable,
        spare[binds],
        problem.platform[hosts],
        vacant,
        reluctance * vacant,
    )


def _masks(problem: Problem, hosts: Ints, servers: Ints) -> tuple[Flags, Ints]:
    if not problem.allowed:
        return np.ones((1, len(hosts)), np.bool_), np.zeros(len(servers), np.int64)
    row_of: dict[frozenset[int] | None, int] = {None: 0}
    mask_of = [row_of.setdefault(problem.allowed.get(s), len(row_of)) for s in servers.tolist()]
    names = hosts.tolist()
    rows = [[allowed is None or host in allowed for host in names] for allowed in row_of]
    return np.array(rows, np.bool_), np.array(mask_of, np.int64)


def _kinds(traits: Ints, eligible: Flags) -> Ints:
    """Number the commonest sets of identical servers. Rare ones are not worth a column."""
    kind = np.full(len(traits), -1, np.int64)
    rows = np.ascontiguousarray(traits[eligible])
    keys = rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel()
    _, which, counts = np.unique(keys, return_inverse=True, return_counts=True)
    common = np.argsort(-counts, kind="stable")[: min(MOST_KINDS, int((counts > 1).sum()))]
    number = np.full(len(counts), -1, np.int64)
    number[common] = np.arange(len(common))
    kind[eligible] = number[which]
    return kind


def _stranded(layout: Layout, occupied: Flags) -> Flags:
    """Servers that no other occupied host could take, even with all it can shed gone."""
    fixed = ~layout.movable
    room = layout.capacity - totals(layout.home[fixed], layout.demand[fixed], len(occupied))
    left = np.arange(len(layout.home))
    tried = Counter[bytes]()
    for host in np.argsort(-(room @ layout.unit)):
        sort = room[host].tobytes() + layout.mask[:, host].tobytes()
        if occupied[host] and len(left) and tried[sort] < _ALIKE:
            tried[sort] += 1
            fits = (layout.demand[left] <= room[host]).all(axis=1)
            left = left[
                ~fits | ~layout.mask[layout.mask_of[left], host] | (layout.home[left] == host)
            ]
    stranded = np.zeros(len(layout.home), np.bool_)
    stranded[left] = True
    return stranded
