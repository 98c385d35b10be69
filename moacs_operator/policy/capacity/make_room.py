"""The hosts to enable, and the fewest migrations, after which new servers fit at once."""

from collections.abc import Callable
from dataclasses import dataclass

from adapters.snapshot import MEMORY_MB, Host, Resources
from adapters.text import count
from moacs_operator.plan import Plan, with_waits
from moacs_operator.policy.capacity.fits import Fits, takes_boots
from moacs_operator.policy.cloud.admission import Wish
from moacs_operator.policy.cloud.resources import amount
from moacs_operator.policy.goals.draft import Draft
from moacs_operator.policy.planner import conclude_request
from moacs_operator.policy.problem.candidates import Candidates
from moacs_operator.policy.reserve.disabled import wakeable
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.state import CloudState

_MOST_TRIES = 3
_WHY_WAKE = "`moacs make-room` needs it"


@dataclass(frozen=True)
class RoomPlan:
    plan: Plan
    after: CloudState
    fits_now: int
    kept: dict[str, int]  # by host, the new servers that it will have the space for
    notes: list[str]
    why_not: str | None = None  # the room is not complete


def decide_room(
    rules: Rules, wish: Wish, wanted: int, stop: Callable[[], bool] = lambda: False
) -> RoomPlan:
    """A host that moacs can enable is preferred to any migration."""
    candidates, fits = Candidates(rules), Fits(rules, wish)
    draft = Draft(candidates, CloudState(rules), stop)
    asleep, why_not = wakeable(rules, rules.cloud.snapshot.hosts), None
    fits_now = sum(_fitting(draft.state, fits).values())
    if fits_now + sum(fits.on(host, draft.state.free[host.name]) for host in asleep) < wanted:
        why_not = _defragment(draft, fits, wanted, asleep)
    if why_not:
        draft = Draft(candidates, CloudState(rules))
    missing = 0 if why_not else wanted - sum(_fitting(draft.state, fits).values())
    for host in asleep:
        more = host.name not in draft.wake and fits.on(host, draft.state.free[host.name])
        if more and missing > 0:
            draft.add_wake(host.name, _WHY_WAKE)
            missing -= more
    draft.moves = with_waits(draft.moves)
    plan, after = conclude_request(draft)
    kept, left = {}, 0 if why_not else wanted
    for name, most in sorted(_fitting(after, fits).items(), key=lambda item: -item[1]):
        if taken := min(most, left):
            kept[name], left = taken, left - taken
            for resource, needed in fits.size.items():  # so that no migration is redirected there
                after.free[name][resource] -= taken * needed
    return RoomPlan(plan, after, fits_now, kept, list(filter(None, [fits.caveat()])), why_not)


def decide_most_room(rules: Rules, wish: Wish, wanted: int, stop: Callable[[], bool]) -> RoomPlan:
    """For fewer servers than `wanted`, which do not fit. Each try can take half a minute."""
    fits, state = Fits(rules, wish), CloudState(rules)
    asleep = wakeable(rules, rules.cloud.snapshot.hosts)
    low = sum(_fitting(state, fits).values()) + sum(fits.on(h, state.free[h.name]) for h in asleep)
    best = decide_room(rules, wish, low, stop)
    for _ in range(_MOST_TRIES):
        if (middle := (low + wanted) // 2) <= low:
            break
        if (tried := decide_room(rules, wish, middle, stop)).why_not:
            wanted = middle
        else:
            best, low = tried, middle
    return best


def _fitting(state: CloudState, fits: Fits) -> dict[str, int]:
    hosts = (host for host in state.hosts.values() if takes_boots(state.rules, host))
    return {host.name: fits.on(host, state.free[host.name]) for host in hosts}


def _defragment(draft: Draft, fits: Fits, wanted: int, asleep: list[Host]) -> str | None:
    """Returns why it cannot be done."""
    rules, state = draft.rules, draft.state
    hosts = [*(host for host in state.hosts.values() if takes_boots(rules, host)), *asleep]
    most = {host.name: n for host in hosts if (n := fits.on(host, rules.capacity(host)))}
    if not most:
        return "no host could take such a server, even if it were empty"
    if (if_empty := sum(most.values())) < wanted:
        return (
            f"the hosts could take only {count(if_empty, 'such server')}, even if they were empty"
        )
    if why := _why_too_full(fits.size, wanted, [state.free[host.name] for host in hosts]):
        return why
    from moacs_operator.policy.maintenance.aside import Aside, Wanted  # it loads the solver

    aside = Aside(draft, wanted=Wanted(fits.size, wanted, most))
    if aside.add_to_draft(_WHY_WAKE):
        return None
    how = "there are no" if aside.is_impossible else "moacs found no"
    return f"enough capacity is free in total, but {how} migrations that bring it together"


def _why_too_full(size: Resources, wanted: int, free: list[dict[str, int]]) -> str | None:
    for resource in sorted(size, key=lambda resource: resource != MEMORY_MB):
        total = sum(max(each.get(resource, 0), 0) for each in free)
        if (short := size[resource] * wanted - total) > 0:
            return f"the cloud lacks {amount(resource, short)}, even with all hosts enabled"
    return None
