"""The limit of servers per host, as in NumInstancesFilter and AggregateNumInstancesFilter."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property

from adapters.snapshot import CAP_KEY, Host, Server
from moacs_operator.policy.cloud.resources import SERVERS, UNLIMITED
from moacs_operator.policy.rules.rule import Rule


class ServerCap(Rule):
    def applies(self) -> bool:
        return bool(self._of_aggregates or self.cloud.config.nova.max_instances_per_host)

    def capacity(self, host: Host) -> dict[str, int]:
        nova, known = self.cloud.config.nova, self._of_aggregates
        caps = [known[name] for name in host.aggregates if name in known]
        if not (caps and nova.aggregates_raise_cap):
            caps.append(nova.max_instances_per_host or UNLIMITED)
        return {SERVERS: min(caps) - len(host.leaked)}

    def singles_out(self) -> Iterable[str]:
        return ()

    def demand(self, server: Server) -> dict[str, int]:
        return {SERVERS: 1}

    @cached_property
    def _of_aggregates(self) -> dict[str, int]:
        """Nova uses the smallest number of a list, and ignores a value that is not a number."""
        caps = {}
        for name, metadata in self.cloud.snapshot.aggregate_metadata.items():
            with suppress(ValueError):
                least = min(map(int, metadata.get(CAP_KEY, "").split(",")))
                caps[name] = min(max(least, 0), 10**9)
        return caps
