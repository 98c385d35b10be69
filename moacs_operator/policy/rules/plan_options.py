"""Options for a single plan. The reserve check between cycles never uses them."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class PlanOptions:
    draining: frozenset[str] = frozenset()  # the hosts that an operator has asked moacs to empty
    untouched: frozenset[str] = frozenset()  # these hosts count as out of scope
    destinations: frozenset[str] = frozenset()  # if there are any, no other host takes a server
    drained_later: frozenset[str] = frozenset()  # a server that goes there must migrate again
    also_move: tuple[str, ...] = ()  # in addition to `[scope] also_move`
    has_leeway: bool = False  # the plan was made on an earlier measurement of the load
    ignores_load_targets: bool = False
    is_urgent: bool = False  # the hosts in `draining` are failing
    is_pressing: bool = False  # the server must leave its host, as in a drain
    makes_room: bool = False

    @property
    def is_requested(self) -> bool:
        return bool(self.draining) or self.makes_room


NO_OPTIONS = PlanOptions()
WITH_LEEWAY = PlanOptions(has_leeway=True)
