"""Disable the hosts that are empty already. They cost no migration, so they go first."""

from moacs_operator.policy.goals.draft import Draft


def disable(draft: Draft) -> None:
    candidates, state = draft.candidates, draft.state
    for reserve in candidates.reserves.values():
        idle = [
            name
            for name, host in reserve.hosts.items()
            if state.is_empty(name)
            and not (candidates.left_out(host) or state.rules.must_stay(host))
        ]
        if idle:
            draft.disable += reserve.to_disable(reserve.room(state), idle)
