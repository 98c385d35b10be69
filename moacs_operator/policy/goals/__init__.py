"""The goals of a plan. Each goal adds its steps to the draft that the earlier goals left."""

from collections.abc import Callable

from moacs_operator.policy.goals import consolidate, domains, idle, overload, wake
from moacs_operator.policy.goals.draft import Draft

Goal = Callable[[Draft], None]

GOALS: tuple[Goal, ...] = (
    overload.relieve,
    wake.wake,
    domains.keep_several,
    idle.disable,
    consolidate.consolidate,
)
