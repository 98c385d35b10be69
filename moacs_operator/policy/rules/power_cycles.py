"""Keep a host that may not be powered off again this week, because emptying it saves nothing."""

from collections import Counter
from functools import cached_property

from adapters.snapshot import Host
from moacs_operator.policy.cloud.holds import Holds, Kind
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rule import Rule


class PowerCycles(Rule):
    def keeps(self, host: Host) -> Reason | None:
        most = self.cloud.config.budget.max_power_cycles_per_week
        if 0 < most <= self._cycles[host.name]:
            text = f"{host.name} has reached [budget] max_power_cycles_per_week = {most}"
            return Reason(Code.POWER_CYCLES, text)
        return None

    @cached_property
    def _cycles(self) -> Counter[str]:
        return cycles_of(self.cloud.holds)


def cycles_of(holds: Holds) -> Counter[str]:
    return Counter(hold.subject for hold in holds.of_kind(Kind.POWER_CYCLE))
