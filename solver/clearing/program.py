"""The integer program: how many servers of each kind leave each host, and arrive on each host.

A final placement is not enough, because two servers cannot swap places on full hosts. So the kinds
move in turns, and a turn may use only the space that earlier turns have left.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import highspy
import numpy as np

from solver.clearing.kinds import Kind, Kinds
from solver.model.problem import Ints

Terms = list[tuple[int, float]]  # (variable, factor)
# With a solution in hand, the search for a better one ends at either limit. Most end much sooner.
_NODES_TO_IMPROVE, _SECONDS_TO_IMPROVE = 200, 5
_CLOSE = 1.1  # times the bound. The limit on nodes is only for such a solution


class Members(NamedTuple):
    """The limit on a group's members. Every other limit is the number of a dimension."""

    group: int


class Program:
    """`turns` has the turn of each kind. With None, the order of the moves is ignored.

    If it `is_partial`, servers may stay that should leave, at a high cost.
    """

    def __init__(self, kinds: Kinds, turns: Sequence[int] | None, *, is_partial: bool) -> None:
        self._kinds, self._problem, self._turns = kinds, kinds.task.problem, turns
        self._costs: list[float] = []
        self._most: list[int] = []
        self._rows: list[tuple[Terms, float, float]] = []
        # By host and limit: (turn, variable, amount). A departure has a negative amount.
        self._changes: dict[tuple[int, int | Members], list[tuple[float, int, int]]] = defaultdict(
            list
        )
        self._arrivals: list[dict[int, int]] = []  # for each kind, the variable by host
        self._departures: list[dict[int, int]] = []
        for number, kind in enumerate(kinds.all):
            self._add_kind(kind, turns[number] if turns else 0, is_partial=is_partial)
        self._add_space()
        self._add_limits()
        self.is_infeasible = False

    def solve(self, seconds: float, stop: Callable[[], bool]) -> list[tuple[int, int]] | None:
        """The moves, in the order of their turns. None if no solution was found."""
        if not self._costs:
            self.is_infeasible = any(least > 0 for _, least, _ in self._rows)
            return None if self.is_infeasible else []
        highs = self._model()
        highs.setOptionValue("threads", 1)
        highs.setOptionValue("time_limit", float(seconds))

        def interrupt(event: highspy.HighsCallbackEvent) -> None:
            search = event.data_out
            is_close = search.mip_primal_bound <= _CLOSE * search.mip_dual_bound + 1
            is_long = search.running_time > _SECONDS_TO_IMPROVE or (
                is_close and search.mip_node_count > _NODES_TO_IMPROVE
            )
            event.interrupt(stop() or (is_long and search.mip_primal_bound < np.inf))

        highs.cbMipInterrupt.subscribe(interrupt)
        highs.run()
        self.is_infeasible = highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible
        if highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            return None
        return list(self._moves(np.rint(highs.getSolution().col_value).astype(np.int64)))

    def _variable(self, most: int, cost: float) -> int:
        self._costs.append(cost)
        self._most.append(most)
        return len(self._costs) - 1

    def _add_kind(self, kind: Kind, turn: int, *, is_partial: bool) -> None:
        count, problem = len(kind.servers), self._problem
        arrivals = {host: self._variable(count, 1) for host in kind.hosts}
        for host, variable in arrivals.items():
            self._note(host, turn, variable, kind.demand, kind.groups, +1)
        departures, terms = {}, [(variable, 1.0) for variable in arrivals.values()]
        if not kind.is_leaving:
            for host, servers in self._by_host(kind).items():
                departures[host] = variable = self._variable(len(servers), 0)
                least = problem.demand[servers].min(axis=0)
                # Half a turn later, because an arrival cannot use what its own turn leaves.
                self._note(host, turn + 0.5, variable, least, kind.groups, -1)
                terms.append((variable, -1))
        elif is_partial:
            terms.append((self._variable(count, len(problem.home) + 1), 1))
        total = count if kind.is_leaving else 0
        self._rows.append((terms, total, total))
        self._arrivals.append(arrivals)
        self._departures.append(departures)

    def _add_space(self) -> None:
        if not (space := self._kinds.task.space):
            return
        terms, kinds = Terms(), self._kinds
        missing = space.count - int(kinds.fitting.sum() - kinds.fitting[kinds.hosts].sum())
        for host in kinds.hosts:
            if space.most[host]:
                variable = self._variable(min(int(space.most[host]), space.count), 0)
                self._note(host, np.inf, variable, space.size, (), +1)
                terms.append((variable, 1))
        self._rows.append((terms, missing, np.inf))

    def _note(
        self, host: int, turn: float, variable: int, size: Ints, groups: Sequence[int], sign: int
    ) -> None:
        for dimension in np.flatnonzero(size).tolist():
            self._changes[host, dimension].append((turn, variable, sign * int(size[dimension])))
        for group in groups:
            self._changes[host, Members(group)].append((turn, variable, sign))

    def _add_limits(self) -> None:
        problem = self._problem
        members = [Counter(problem.home[list(set(g.members))].tolist()) for g in problem.groups]
        for (host, limit), changes in self._changes.items():
            if isinstance(limit, Members):
                free = problem.groups[limit.group].max_per_host - members[limit.group][host]
            else:
                free = int(self._kinds.free[host, limit])
            free = max(free, 0)
            if sum(amount * self._most[v] for _, v, amount in changes if amount > 0) <= free:
                continue
            # Whole units of the common divisor let HiGHS round the free capacity down.
            unit = int(np.gcd.reduce([amount for *_, amount in changes]))
            arriving = {turn for turn, _, amount in changes if amount > 0}
            for until in sorted(arriving) if self._turns else [np.inf]:
                terms = [(v, amount / unit) for turn, v, amount in changes if turn <= until]
                self._rows.append((terms, -np.inf, free // unit))

    def _model(self) -> highspy.Highs:
        highs, count = highspy.Highs(), len(self._costs)  # type: ignore[no-untyped-call]
        highs.setOptionValue("output_flag", False)
        every = np.arange(count, dtype=np.int32)
        highs.addVars(count, np.zeros(count), np.array(self._most, float))
        highs.changeColsCost(count, every, np.array(self._costs, float))
        highs.changeColsIntegrality(count, every, np.ones(count, np.uint8))
        terms, least, most = zip(*self._rows, strict=True)
        flat = [term for row in terms for term in row]
        highs.addRows(
            len(terms),
            np.array(least, float),
            np.array(most, float),
            len(flat),
            np.cumsum([0, *map(len, terms[:-1])], dtype=np.int32),
            np.array([variable for variable, _ in flat], np.int32),
            np.array([factor for _, factor in flat], float),
        )
        return highs

    def _by_host(self, kind: Kind) -> dict[int, list[int]]:
        """On each host, the servers that are cheapest to copy come first."""
        found = defaultdict(list)
        for server in sorted(kind.servers, key=self._problem.memory.__getitem__):
            found[int(self._problem.home[server])].append(server)
        return found

    def _moves(self, values: Ints) -> Iterator[tuple[int, int]]:
        kinds, turns = self._kinds.all, self._turns
        for number in sorted(range(len(kinds)), key=lambda n: turns[n] if turns else 0):
            kind, gone = kinds[number], self._departures[number]
            servers = kind.servers
            if not kind.is_leaving:
                by_host = self._by_host(kind)
                servers = [s for host, v in gone.items() for s in by_host[host][: values[v]]]
            hosts = [host for host, v in self._arrivals[number].items() for _ in range(values[v])]
            yield from zip(servers, hosts, strict=False)
