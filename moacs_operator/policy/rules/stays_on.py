"""Hosts that the rest of the cloud depends on. They take servers, and are never disabled."""

from collections import defaultdict
from collections.abc import Sequence

from adapters.snapshot import Host
from adapters.text import some
from moacs_operator.policy.cloud.names import matches
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rule import Rule


class StaysOn(Rule):
    def keeps(self, host: Host) -> Reason | None:
        if host.services and (services := self._services(host)):
            text = f"{host.name} stays on, because it runs {', '.join(services)}"
            return Reason(Code.OTHER_SERVICES, text)
        covers = self.cloud.exclusions.covers
        if self.cloud.config.scope.keep_on and any(covers("keep_on", n) for n in host.names):
            return Reason(Code.KEEP_ON, f"{host.name} stays on, because [scope] keep_on names it")
        return None

    def notes(self, hosts: Sequence[Host]) -> list[str]:
        running: dict[str, list[str]] = defaultdict(list)
        for host in hosts:
            for service in self._services(host):
                running[service].append(host.name)
        parts = [f"{service} on {some(names, 8)}" for service, names in running.items()]
        if not parts:
            return []
        return [f"Hosts that run other services stay on: {'; '.join(sorted(parts))}."]

    def _services(self, host: Host) -> list[str]:
        ignored = self.cloud.config.scope.ignore_services
        return [service for service in host.services if not matches(service, ignored)]
