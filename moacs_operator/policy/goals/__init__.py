"""The goals of a plan. Each goal adds its steps to the draft that the earlier goals left."""

from collections.abc import Callable

from moacs_operator.policy.goals import domains, idle, overload, wake
from moacs_operator.policy.goals.draft import Draft


def goals() -> tuple[Callable[[Draft], None], ...]:
    from moacs_operator.policy.goals import consolidate  # only a plan may load the solver

    return overload.relieve, wake.wake, domains.keep_several, idle.disable, consolidate.consolidate
