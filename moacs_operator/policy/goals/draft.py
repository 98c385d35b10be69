"""A plan while the goals are adding to it."""

from collections.abc import Callable
from dataclasses import dataclass, field

from moacs_operator.plan import Move
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.problem.candidates import Candidates
from moacs_operator.policy.problem.set_aside import SetAside
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.state import CloudState


@dataclass
class Draft:
    candidates: Candidates
    state: CloudState  # with the steps so far applied
    should_stop: Callable[[], bool] = lambda: False
    is_quiet: bool = False  # the plan only answers a question, so it logs nothing
    moves: list[Move] = field(default_factory=list)
    wake: list[str] = field(default_factory=list)
    wake_reasons: dict[str, str] = field(default_factory=dict)
    replacements: list[str] = field(default_factory=list)  # of `wake`
    unfinished: list[str] = field(default_factory=list)
    postponed: set[str] = field(default_factory=set)  # hosts that only the budget keeps enabled
    released: list[str] = field(default_factory=list)
    disable: list[str] = field(default_factory=list)
    kept: dict[str, Reason] = field(default_factory=dict)  # why these hosts stay enabled
    set_aside: dict[str, SetAside] = field(default_factory=dict)  # for the reserve, by host
    notes: list[str] = field(default_factory=list)
    released_bound: int = 0
    reachable_bound: int = 0
    migrations_bound: int = 0
    watts_bound: float | None = None
    counts_hosts: bool = True  # the hosts are so alike that the fewest hosts are the fewest watts
    solver_seconds: float = 0

    @property
    def rules(self) -> Rules:
        return self.candidates.rules

    @property
    def cloud(self) -> CloudView:
        return self.candidates.cloud

    def add_wake(self, host: str, why: str) -> None:
        self.wake.append(host)
        self.wake_reasons[host] = why
        self.state.hosts[host] = self.state.hosts[host].woken()
        text = f"the plan enables {host}, because {why}"
        self.candidates.rest(self.candidates.reserve_of(host).pools, Reason(Code.ENABLING, text))
