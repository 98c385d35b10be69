"""Wake hosts where the reserve is short."""

from moacs_operator.policy.disabled import wakeable
from moacs_operator.policy.goals.draft import Draft


def wake(draft: Draft) -> None:
    state = draft.state
    for reserve in draft.candidates.reserves.values():
        if hosts := wakeable(state.rules, (state.hosts[name] for name in reserve.hosts)):
            for name in reserve.to_wake(reserve.room(state), (host.name for host in hosts)):
                draft.add_wake(name)
