"""Options for a single plan. The reserve check between cycles never uses them."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class PlanOptions:
    draining: frozenset[str] = frozenset()  # the hosts that an operator has asked moacs to empty
    untouched: frozenset[str] = frozenset()  # these hosts count as out of scope
    also_move: tuple[str, ...] = ()  # in addition to `[scope] also_move`
    has_leeway: bool = False  # the plan was made on an earlier measurement of the load


NO_OPTIONS = PlanOptions()
WITH_LEEWAY = PlanOptions(has_leeway=True)
