"""Checks of everything that a cycle depends on. No check writes to the cloud."""

import math
from collections import defaultdict
from collections.abc import Sequence

from msgspec.structs import replace

from adapters.errors import CloudError, MoacsError, brief
from adapters.openstack.masakari import IN_MAINTENANCE, Masakari
from adapters.snapshot import Snapshot
from adapters.text import count, some
from adapters.usage.diagnostics import Diagnostics
from moacs_operator.config import checks
from moacs_operator.config.nova_conf import NovaConf, unmodelled_filters
from moacs_operator.config.options import Config
from moacs_operator.doctor.findings import Answer, Findings, Neighborhood
from moacs_operator.doctor.power import PowerCheck
from moacs_operator.policy.advice import storage_check
from moacs_operator.policy.advice.scope_warnings import scope_notes
from moacs_operator.policy.advice.upgrades import behind_notes
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules.reason import Code
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.same_cell import SameCell
from moacs_operator.policy.rules.server_state import lacking_words
from moacs_operator.policy.rules.service_path import ServicePath
from moacs_operator.policy.rules.stays_on import StaysOn
from moacs_operator.report.summary import advice
from moacs_operator.runtime.control import Control
from moacs_operator.runtime.lock import open_lock
from moacs_operator.wiring import Site

_SERVERS_TO_SAMPLE = 20
_SHORTEST_TOKEN_MINUTES = 59  # Keystone's default is an hour


def examine(
    config: Config, os_cloud: str | None, control: Control, of_nova: Sequence[NovaConf]
) -> Findings:
    site = Site(config, os_cloud, control)
    findings, doctor = Findings(), _Doctor(site)
    findings.run("Settings", doctor.settings)
    logged_in = findings.run("Credentials", doctor.credentials)
    findings.run("Roles", doctor.roles, possible=logged_in)
    findings.run("Token", lambda: doctor.token(of_nova), possible=logged_in)
    if of_nova:
        findings.run("nova.conf", lambda: _against_nova(config, of_nova))
    nova = findings.run("Nova", lambda: doctor.version("compute"), possible=logged_in)
    placement = findings.run("Placement", lambda: doctor.version("placement"), possible=logged_in)
    readable = findings.run("Reading", doctor.reading, possible=nova and placement)
    findings.run("Allocations", doctor.allocations, possible=readable)
    findings.run("Scope", doctor.scope, possible=readable)
    findings.run("Storage", lambda: doctor.storage(of_nova), possible=readable)
    findings.run("Other services", doctor.other_services, possible=readable)
    findings.run("Agents and volumes", doctor.service_path, possible=readable)
    findings.run("Also move", doctor.also_move, possible=readable)
    findings.run("Upgrades", doctor.upgrades, possible=readable)
    findings.run("Masakari", doctor.masakari, possible=readable)
    findings.run("Usage", doctor.usage, possible=readable)
    has_journal = findings.run("Journal", doctor.journal)
    findings.run("Cells", doctor.cells, possible=readable and has_journal)
    findings.run("Lock", doctor.lock)
    power = PowerCheck(site, doctor.rules)
    findings.run("Power", power.hosts, possible=readable)
    findings.certificates = power.certificates
    findings.run("Power owner", power.other_owner, possible=logged_in)
    findings.neighborhoods = _neighborhoods(doctor.rules.cloud)
    return findings


class _Doctor:
    def __init__(self, site: Site) -> None:
        self._site, self._config, self._context = site, site.config, site.context
        self._api = site.api
        self.snapshot = Snapshot(hosts=(), servers=())
        self.rules = Rules(CloudView(self.snapshot, self._config))

    def settings(self) -> Answer:
        found = checks.warnings(self._config)
        return ("warn", " ".join(found)) if found else ("ok", "The settings are valid.")

    def credentials(self) -> Answer:
        self._api.roles()
        return "ok", f"Keystone accepts the credentials for the cloud {self._api.cloud()}."

    def roles(self) -> Answer:
        roles = self._api.roles()
        listed = ", ".join(sorted(roles))
        if "admin" in roles:
            return "ok", listed
        return "warn" if self._config.run.dry_run else "FAIL", (
            f"The user's roles are: {listed or 'none'}. To let moacs change the cloud, grant "
            "admin. A less exact dry run works with the role moacs-reader and the policy files "
            "from `moacs samples`."
        )

    def token(self, of_nova: Sequence[NovaConf]) -> Answer:
        """Nova makes its calls with moacs's token until a migration has ended."""
        if any(file.is_true("service_user", "send_service_user_token") for file in of_nova):
            return (
                "ok",
                "Nova sends a service token, so a migration can continue after moacs's token "
                "expires.",
            )
        minutes = (self._api.token_seconds() or math.inf) / 60
        text = f"Each migration gets a new token, which lasts {minutes:.0f} min."
        if minutes >= _SHORTEST_TOKEN_MINUTES:
            return "ok", text
        return (
            "warn",
            f"{text} A longer migration needs [service_user] send_service_user_token in Nova.",
        )

    def also_move(self) -> Answer:
        """Doctor measures only a sample, so this check uses only allocations."""
        load = replace(self._config.load, cpu_target_percent=1000, cpu_limit_percent=0)
        cloud, lines = CloudView(self.snapshot, replace(self._config, load=load)), []
        if lacking_words(cloud):
            from moacs_operator.policy.advice.gains import gains  # it loads the solver

            lines = advice(gains(Rules(cloud)))
        return "ok", " ".join(lines) or "No server is blocked by [scope] also_move."

    def upgrades(self) -> Answer:
        notes = behind_notes(self.rules.cloud)
        return (
            ("warn", notes[0])
            if notes
            else ("ok", "No disabled host seems to have missed an upgrade.")
        )

    def masakari(self) -> Answer:
        if not (entries := Masakari(self._api).entries(None)):
            return "ok", "The cloud has no Masakari, or Masakari monitors no host."
        if unwatched := [h.name for h in self.snapshot.hosts if h.claimed == IN_MAINTENANCE]:
            return (
                "warn",
                f"Masakari has {some(unwatched, 5)} in maintenance. moacs does not change such a "
                "host.",
            )
        return (
            "ok",
            f"Masakari monitors {count(len(entries), 'host')}. moacs informs Masakari before it "
            "powers off a host.",
        )

    def version(self, service: str) -> Answer:
        return "ok", "API {}.{}".format(*self._api.newest(service))

    def reading(self) -> Answer:
        self.snapshot = cloud = self._context.reader.snapshot()
        self.rules = Rules(CloudView(cloud, self._config))
        found = f"{count(len(cloud.hosts), 'host')}, {count(len(cloud.servers), 'server')}."
        return "warn" if cloud.notes or not cloud.hosts else "ok", " ".join(
            [found, *cloud.notes[:3]]
        )

    def allocations(self) -> Answer:
        if leaking := [host.name for host in self.snapshot.hosts if host.leaked]:
            return "warn", (
                f"Placement has orphaned allocations on {some(leaking, 5)}. Such a host stays "
                "enabled. If no migration is in progress, try `nova-manage placement audit`."
            )
        return "ok", "Each allocation belongs to a server on its host."

    def scope(self) -> Answer:
        rules = self.rules
        inside = sum(map(rules.in_scope, self.snapshot.hosts))
        if notes := scope_notes(rules):
            return "warn", " ".join(notes)
        return "ok", f"{count(inside, 'host')} in scope."

    def storage(self, of_nova: Sequence[NovaConf]) -> Answer:
        rules, cloud = self.rules, self.rules.cloud
        stated = [file for file in of_nova if file.get("libvirt", "images_type")]
        if conflicts := list(storage_check.conflicts(cloud, stated)):
            return "FAIL", " ".join(conflicts[:3])
        if conflicts := list(storage_check.conflicts(cloud, of_nova)):
            return "warn", f"{conflicts[0]} Ignore this if another file sets `images_type` there."
        if doubts := storage_check.doubts(rules):
            return "warn", " ".join(doubts[:3])
        return "ok", storage_check.summary(cloud)

    def other_services(self) -> Answer:
        rules, has_driver = self.rules, self._config.power.driver != "none"
        try:
            for host in self.snapshot.hosts[:1]:  # one call reads each API's whole list
                self._context.reader.other_services(host.name)
        except CloudError as error:
            return "FAIL" if has_driver else "warn", f"No host can be powered off. {error}"
        found = rules.notes(StaysOn) or [
            "No API shows a service that keeps a compute host powered on."
        ]
        hosts = [host for host in self.snapshot.hosts if rules.in_scope(host)]
        others = {h.name: why for h in hosts if (why := rules.stays_on(replace(h, services=())))}
        if named := [name for name, why in others.items() if why.code == Code.KEEP_ON]:
            found.append(f"[scope] keep_on keeps {some(named, 8)} powered on.")
        else:
            found.append("No API shows Ceph's daemons. Name their hosts in [scope] keep_on.")
        found += [f"{why.text}." for why in others.values() if why.code != Code.KEEP_ON][:8]
        if off := [host.name for host in hosts if host.disabled_by_us and rules.stays_on(host)]:
            found.append(
                f"moacs has disabled {some(off, 8)}. The next cycle enables such a host, unless "
                "it has a power fault or its network agent is down."
            )
        return "warn" if off else "ok", " ".join(found)

    def service_path(self) -> Answer:
        if notes := self.rules.notes(ServicePath):
            return "warn", " ".join(notes)
        return "ok", "No network agent or volume service that a migration needs is shown as down."

    def usage(self) -> Answer:
        source, cloud = self._config.usage.source, self.snapshot
        meter, of_all = self._context.usage, ""
        if isinstance(meter, Diagnostics):  # it makes two calls for each server
            running = [server for server in cloud.servers if server.status == "ACTIVE"]
            if len(running) > _SERVERS_TO_SAMPLE:
                step, of_all = len(running) // _SERVERS_TO_SAMPLE, " in a sample"
                cloud = replace(cloud, servers=tuple(running[::step][:_SERVERS_TO_SAMPLE]))
            meter.keeps_samples = False  # or it would forget all the other servers
        try:
            usage = meter.measure(cloud)
        except MoacsError:
            raise
        except Exception as error:  # a source from another package may raise anything
            return "FAIL", f"{source} failed: {brief(error)}. Check [usage_options]."
        uses = [usage.servers[s.id] for s in cloud.servers if s.id in usage.servers]
        cpu = sum(use.cpu_used is not None for use in uses)
        memory = sum(use.memory_used_mb is not None for use in uses)
        text = (
            f"The source '{source}' measures the CPU of {cpu} and the memory of {memory} of "
            f"{len(cloud.servers)} servers{of_all}, and the load of "
            f"{count(len(usage.hosts), 'host')}."
        )
        if 2 * cpu >= len(cloud.servers) or source == "none":
            return "ok", " ".join([text, *usage.notes])
        remedy = (
            "moacs assumes full use for the other servers, so it empties fewer hosts. Check "
            "[usage] and its source."
        )
        return "warn" if cpu or source == "diagnostics" else "FAIL", " ".join(
            [text, *usage.notes, remedy]
        )

    def journal(self) -> Answer:
        journal = self._context.journal
        name = journal.name
        if trouble := journal.trouble:
            return "FAIL", trouble
        if not journal.exists:
            return "ok", f"The first run will create {name}."
        self._site.check_journal()
        journal.try_writing()
        return "ok", f"{name} shows {count(len(journal.open_moves()), 'migration')} in progress."

    def cells(self) -> Answer:
        journal = self._context.journal
        holds = journal.holds(Kind.OTHER_CELL)
        if notes := Rules(CloudView(self.snapshot, self._config, holds)).notes(SameCell):
            return "warn", notes[0]
        return (
            "ok",
            "No API shows cells. If the cloud has several cells, create a host aggregate for "
            "each cell, with `--property cell=NAME`.",
        )

    def lock(self) -> Answer:
        lock = open_lock(self._config)
        free = lock.acquire()
        lock.release()
        return "ok", f"{lock.name} is {'free' if free else 'held by a running moacs process'}."


def _against_nova(config: Config, files: Sequence[NovaConf]) -> Answer:
    conflicts = list(dict.fromkeys(text for file in files for text in file.conflicts(config)))
    warnings = list(dict.fromkeys(text for file in files for text in file.advice(config)))
    if filters := unmodelled_filters(files):
        warnings.append(
            f"moacs does not model {some(filters, 30)}. Nova may refuse migrations. New servers "
            "may fail with NoValidHost although the reserve seems to have free capacity."
        )
    if conflicts or warnings:
        return "FAIL" if conflicts else "warn", " ".join([*conflicts, *warnings])
    return "ok", "moacs models every enabled filter."


def _neighborhoods(cloud: CloudView) -> list[Neighborhood]:
    layout, members = cloud.neighborhoods, defaultdict(list)
    for host in cloud.snapshot.hosts:
        members[layout.of[host.name]].append(host)
    found = []
    for name, hosts in members.items():
        first = hosts[0]
        aggregates = sorted({aggregate for host in hosts for aggregate in host.aggregates})
        basis = [f"aggregates {some(aggregates, 4)}" if aggregates else "hosts in no aggregate"]
        if first.zone:
            basis.append(f"zone {first.zone}")
        if first.name in layout.lone:
            pool = layout.pool_of[first.name]
            basis.append(
                f"a single host, so its servers may migrate to {pool}"
                if pool != name
                else "a single host"
            )
        shared = cloud.reserves.pools[cloud.reserves.of[first.name]]
        if others := [pool for pool in shared if pool != layout.pool_of[first.name]]:
            basis.append(f"shares its reserve with {some(others, 3)}")
        found.append(Neighborhood(name, [host.name for host in hosts], "; ".join(basis)))
    return found
