"""What a plan is for. Each goal takes the draft that the earlier ones left, and adds its steps."""

from collections.abc import Callable

from moacs_operator.policy.goals import consolidate, idle, overload, wake
from moacs_operator.policy.goals.draft import Draft

Goal = Callable[[Draft], None]

GOALS: tuple[Goal, ...] = (overload.relieve, wake.wake, idle.disable, consolidate.consolidate)
