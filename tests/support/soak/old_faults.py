"""Faults that a release has had, each as a patch that puts it back. The soak must find them."""

from unittest.mock import patch

from msgspec.structs import replace

from moacs_operator.daemon import jobs
from moacs_operator.daemon.jobs import Jobs
from moacs_operator.execution.hosts.lifecycle import HostLifecycle
from moacs_operator.execution.hosts.masakari import Maintenance
from moacs_operator.execution.hosts.power import BY_HAND, HostPower
from moacs_operator.execution.hosts.records import HostRecords
from moacs_operator.execution.migration import orphans
from moacs_operator.execution.migration.failures import FailurePolicy
from moacs_operator.execution.writer import GuardedWriter
from moacs_operator.journal.store import Journal
from moacs_operator.policy.cloud import load
from moacs_operator.policy.cloud.holds import Hold, Kind


def _nothing(*_, **__):
    pass


def _only_the_percentile(server):
    return server.vcpus if server.cpu_used is None else server.cpu_used, server.memory_mb


def _rest_only_after_our_own(hosts, host, why, rest=HostLifecycle._rest_after_wake, **named):
    if why != BY_HAND:
        rest(hosts, host, why, **named)


def _resume_only_the_disabled(actor, request, is_cycle_due, resume=jobs.resume):
    requests, services = actor.requests, actor.reader.services()
    hosts = tuple(h for h in request.hosts if h in services and not services[h].enabled)
    if request.action == "drain" and hosts and requests.begun(request.id):
        requests.begin(replace(request, hosts=hosts, closed=hosts))
    return resume(actor, request, is_cycle_due)


def _trust_the_records(records, _):
    journal = records._journal
    journal.energy.confirm(records.states(), journal.clock.now())


OLD_FAULTS = {
    "savings trust the records": patch.multiple(
        HostRecords, confirm=_trust_the_records, doubt_off=_nothing
    ),
    "a drain drops hosts when it resumes": patch.object(jobs, "resume", _resume_only_the_disabled),
    "a maintenance is forgotten": patch.object(Maintenance, "remember", _nothing),
    "a removed host is kept": patch.object(HostLifecycle, "forget_removed", _nothing),
    "a leaked allocation is no alarm": patch.object(orphans, "follow", _nothing),
    "a step of the clock is not followed": patch.object(Journal, "follow_clock", _nothing),
    "harm adds up": patch.object(FailurePolicy, "_harm", lambda *_: Hold(Kind.LEFT, until=0)),
    "relief bounces a guest": patch.object(load, "planned", _only_the_percentile),
    "a bad destination is not learned": patch.object(FailurePolicy, "_blame_hosts", _nothing),
    "a pause does not stop disabling": patch.object(GuardedWriter, "_require_no_halt", _nothing),
    "a short reserve is no alarm": patch.object(Jobs, "_show_short", _nothing),
    "a host that boots late stays on": patch.object(HostPower, "_follow_silent", _nothing),
    "enabling by hand is undone": patch.object(
        HostLifecycle, "_rest_after_wake", _rest_only_after_our_own
    ),
}

# A seed that finds each, and the words of the invariant that it breaks there.
FOUND_BY = {
    "savings trust the records": (3, "savings exceed"),
    "a drain drops hosts when it resumes": (0, "is called done"),
    "a maintenance is forgotten": (0, "Masakari"),
    "a removed host is kept": (0, "Masakari|removed host"),
    "a leaked allocation is no alarm": (2, "an allocation blocks"),
    "a step of the clock is not followed": (0, "savings exceed"),
    "harm adds up": (4, "two harms|in ERROR"),
    "relief bounces a guest": (6, "overloads|bounced"),
    "a bad destination is not learned": (5, "migrations to|too often"),
    "a pause does not stop disabling": (1, "during a pause"),
    "a short reserve is no alarm": (3, "the reserve is short"),
    "a host that boots late stays on": (11, "Masakari|disabled and on"),
    "enabling by hand is undone": (3, "flaps|by hand"),
}
