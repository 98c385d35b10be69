"""Disable the hosts that are empty already. They need no migration, so they come first."""

from moacs_operator.policy.goals.draft import Draft
from moacs_operator.policy.reserve.disabled import AT_THE_CAP, may_still_disable
from moacs_operator.policy.reserve.preference import going_order
from moacs_operator.policy.reserve.reserve import Reserve
from moacs_operator.policy.rules.reason import Code, Reason

_MANY = 2


def disable(draft: Draft) -> None:
    candidates, state = draft.candidates, draft.state
    for reserve in candidates.reserves.values():
        idle = [
            name
            for name, host in reserve.hosts.items()
            if state.is_empty(name)
            and not (candidates.left_out(host) or candidates.must_stay(host))
        ]
        if idle and (large := _better_as_the_spare(draft, reserve, idle)):
            idle.remove(large)
            draft.kept[large] = Reason(
                Code.RESERVE,
                "this host provides the spare capacity, so that smaller hosts can be disabled",
            )
        if idle:
            draft.disable += reserve.to_disable(reserve.room(state), idle)
    if (most := may_still_disable(state.cloud, len(draft.wake))) is not None:
        order = going_order(state.cloud)
        hosts = sorted(draft.disable, key=lambda name: order(state.hosts[name]))
        draft.disable = hosts[:most]
        draft.kept |= dict.fromkeys(hosts[most:], AT_THE_CAP)


def _better_as_the_spare(draft: Draft, reserve: Reserve, idle: list[str]) -> str | None:
    """The largest idle host, if several smaller hosts would have to stay enabled in its place.

    The spare capacity is as large as the largest host.
    """
    candidates = draft.candidates
    largest = reserve.hosts[max(idle, key=lambda name: reserve.hosts[name].memory_mb)]
    drainable = (
        name
        for name, host in reserve.hosts.items()
        if _MANY * host.memory_mb
        <= largest.memory_mb * min(draft.cloud.config.reserve.spare_hosts, 1)
        and draft.cloud.residents[name]
        and not (candidates.left_out(host) or candidates.must_stay(host))
        and not candidates.pins(name)
    )
    return largest.name if len(list(drainable)) > _MANY else None
