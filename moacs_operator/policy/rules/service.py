"""Servers migrate only between hosts whose nova-compute is enabled and up."""

from adapters.snapshot import Host
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rule import Rule


class ServiceState(Rule):
    def excludes(self, host: Host) -> Reason | None:
        if host.name in self.options.draining:  # Nova can migrate servers off a disabled host
            pass
        elif host.is_drained:
            return Reason(
                Code.DRAINED,
                f"{host.name} is drained, with the reason '{host.disabled_reason}'",
            )
        elif host.disabled_by_us:
            return Reason(Code.DISABLED, f"{host.name} is already disabled by moacs")
        elif not host.enabled:
            why = host.disabled_reason or "no reason given"
            return Reason(
                Code.DISABLED_BY_OTHERS, f"{host.name} was disabled by someone else: {why}"
            )
        if host.forced_down or not host.up:
            state = "forced down" if host.forced_down else "down"
            return Reason(Code.HOST_DOWN, f"the compute service of {host.name} is {state}")
        return None

    def closes(self, host: Host) -> Reason | None:
        if host.name in self.options.draining:
            return Reason(Code.DRAINED, f"{host.name} is being drained")
        return None
