"""The one answer, for every command, to whether moacs may disable a host or power it off."""

from adapters.snapshot import Host
from moacs_operator.policy.rules import Rules
from moacs_operator.policy.rules.reason import Reason
from moacs_operator.policy.rules.scope import Scope


def why_protected(rules: Rules, host: Host, *, to_drain: bool = False) -> Reason | None:
    """An exclusion binds every command, even if it is mistyped.

    A drain leaves the host on, and is the usual step after a host is put in maintenance in
    Masakari. So neither that, nor the services that the host runs, forbid a drain.
    """
    scope = Scope(rules)
    if reason := scope.excludes(host) or scope.keeps(host):
        return reason
    return None if to_drain else scope.leaves_out(host) or rules.stays_on(host)
