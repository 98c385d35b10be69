"""Random tiny problems, and a judge of plans that shares no code with the solver."""

import itertools

import numpy as np
from hypothesis import strategies as st

from solver import Group, Problem, Watts


def random_problem(seed, most_hosts=8, most_servers=24):
    rng = np.random.default_rng(seed)
    hosts, dimensions = rng.integers(2, most_hosts + 1), rng.integers(1, 4)
    capacity = rng.integers(8, 20, (hosts, dimensions))
    load, demand, home = np.zeros_like(capacity), [], []
    for _ in range(rng.integers(1, most_servers + 1)):
        size, host = rng.integers(0, 9, dimensions), rng.integers(hosts)
        if (load[host] + size <= capacity[host]).all() or rng.random() < 0.03:
            load[host] += size
            demand.append(size)
            home.append(host)
    if rng.random() < 0.4:
        return Problem(capacity, demand, home)

    def some(count, share):
        return np.flatnonzero(rng.random(count) < share).tolist()

    policies = rng.choice(["anti-affinity"] * 5 + ["affinity"], rng.integers(3)).tolist()
    return Problem(
        capacity,
        demand,
        home,
        neighborhood=rng.integers(rng.integers(1, 3), size=hosts),
        movable=rng.random(len(home)) < 0.95,
        accepts=rng.random(hosts) < 0.9,
        releasable=rng.random(hosts) < 0.9,
        allowed={s: frozenset(some(hosts, 0.6)) for s in some(len(home), 0.2)},
        groups=[Group(some(len(home), 0.3), p, int(rng.integers(1, 3))) for p in policies],
        spare={0: rng.integers(0, 6, dimensions) * rng.integers(2)},
    )


def problems(**sizes):
    return st.integers(0, 10**9).map(lambda seed: random_problem(seed, **sizes))


def _load(problem, where, host):
    return problem.demand[where == host].sum(axis=0)


def may_move(problem, where, server, host, arriving=()):
    """`arriving` are servers in flight to the host, which hold it already."""
    start = _load(problem, problem.home, host)
    held = _load(problem, where, host) + problem.demand[[server, *arriving]].sum(axis=0)
    groups = [group for group in problem.groups if server in group.members]
    overfull = (start > problem.capacity[host]).any()
    going_home = host == problem.home[server]
    return (
        problem.movable[server]
        and host != where[server]
        and problem.neighborhood[host] == problem.neighborhood[where[server]]
        and (going_home or (problem.accepts[host] and not overfull))
        and (going_home or host in problem.allowed.get(server, {host}))
        and (held <= np.maximum(problem.capacity[host], start * overfull)).all()
        and all(len(g.members) == 1 for g in groups if g.policy == "affinity")
        and all(
            sum(where[m] == host or m in arriving for m in g.members) < g.max_per_host
            for g in groups
            if g.policy == "anti-affinity"
        )
    )


def _usable(problem, host):
    start = _load(problem, problem.home, host)
    takes_more = problem.accepts[host] and (start <= problem.capacity[host]).all()
    return problem.capacity[host] if takes_more else start


def released(problem, where):
    """The hosts that the placement releases, or None if a plan may not end in it."""
    before, after = set(problem.home.tolist()), set(where.tolist())
    gone = before - after
    for label in {problem.neighborhood[host] for host in gone} & problem.spare.keys():
        hosts = [host for host in after if problem.neighborhood[host] == label]
        free = sum(_usable(problem, host) - _load(problem, where, host) for host in hosts)
        if (free < problem.spare[label]).any():
            return None
    return gone if after <= before and all(problem.releasable[host] for host in gone) else None


def random_watts(problem, seed):
    rng, hosts = np.random.default_rng(seed), len(problem.capacity)
    empty = [h for h in rng.permutation(hosts).tolist() if h not in problem.home]
    fillable = [host for host in empty if problem.accepts[host] and rng.random() < 0.8]
    problem.releasable[fillable] = True
    is_mixed = rng.random() < 0.7
    return Watts(
        idle=rng.integers(50, 400, hosts) if is_mixed else 150,
        per_core=rng.integers(0, 6, hosts) if is_mixed else 2,
        cores=rng.random(len(problem.home)) * 8,
        fillable=fillable,
        already_on=[host for host in fillable if rng.random() < 0.3],
        per_move=float(rng.choice([0, 0, 2, 40])),
    )


def watts_of(problem, watts, where, on):
    """None if a plan may not end with these hosts on."""
    before = {*problem.home.tolist(), *watts.already_on}
    if not set(where.tolist()) <= on <= before.union(watts.fillable):
        return None
    if not all(problem.releasable[host] for host in before - on):
        return None
    for label in {problem.neighborhood[host] for host in before - on} & problem.spare.keys():
        hosts = [host for host in on if problem.neighborhood[host] == label]
        free = sum(_usable(problem, host) - _load(problem, where, host) for host in hosts)
        if (free < problem.spare[label]).any():
            return None
    idle, per_core, cores = watts.arrays(problem)
    return idle[sorted(on)].sum() + cores @ per_core[where]


def fewest_watts(problem, watts):
    """Of every placement that safe moves reach, with every choice of empty hosts that are on."""
    extras = [
        set(some)
        for count in range(len(watts.fillable) + 1)
        for some in itertools.combinations(watts.fillable, count)
    ]
    ends = ((where, {*where.tolist(), *on}) for where, _ in _reachable(problem) for on in extras)
    return min(w for end in ends if (w := watts_of(problem, watts, *end)) is not None)


def optimum(problem):
    """The most hosts that any sequence of safe moves releases, and the fewest moves for it."""
    return max(fewest_by_hosts(problem).items())


def fewest_by_hosts(problem):
    best = {}
    for where, moves in _reachable(problem):
        best.setdefault(len(released(problem, where) or ()), moves)
    return best


def _reachable(problem):
    """Each placement, and the fewest moves that lead to it."""
    seen, layer, length = {tuple(problem.home)}, [problem.home], 0
    pairs = list(itertools.product(range(len(problem.home)), range(len(problem.capacity))))
    while layer:
        yield from ((where, length) for where in layer)
        length, following = length + 1, []
        for where, (server, host) in itertools.product(layer, pairs):
            after = where.copy()
            after[server] = host
            if tuple(after) not in seen and may_move(problem, where, server, host):
                seen.add(tuple(after))
                following.append(after)
        layer = following
