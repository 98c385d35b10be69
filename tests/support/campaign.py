"""One run of the fault campaign: a random cloud, a storm of faults, and then calm.

The referee is written against the fake cloud's own state, not the product's rules.
"""

import random
from collections import Counter
from contextlib import suppress

from msgspec.structs import replace

from adapters.cloud import COLD, ENDED, REPORT_TRAIT, RESIZE
from adapters.errors import MoacsError, Refused, Unavailable, Unclear
from adapters.fake.cloud import FakeCloud, Fault
from adapters.snapshot import is_drained
from moacs_operator.journal.database import JournalError
from moacs_operator.journal.requests import Request
from moacs_operator.journal.store import Journal
from moacs_operator.operations.requests.serving import serve
from moacs_operator.policy.cloud.holds import ALARMS, Kind
from moacs_operator.policy.maintenance.waves import is_rolling
from tests.support.clouds import BARE, DEFAULTS, THEIRS, cloud, group, host, server
from tests.support.rig import Crash, Rig

_WRITES = {"migrate", "abort", "force_complete", "disable", "enable", "turn_on", "turn_off"}
_WRITES |= {"mark", "unmark", "ask_for_report", "set_maintenance", "migrate_cold", "confirm"}
_FAULTS = ("precheck", "rollback", "rollback", "stuck", "stuck", "error", "post")
_SERVICES = ("nova-compute", "nova-compute", "libvirtd", "neutron-agent")


class Refereed(FakeCloud):
    """Fails the run at the first write that breaks a promise."""

    def __init__(self, *args):
        super().__init__(*args)
        self.violations, self._aimed_at, self.asked_to_wake = [], {}, set()
        self.reopened = set()  # drained hosts, enabled for a server that has lost its network

    def require(self, holds, what):
        if not holds:
            self.violations.append(what)

    def migrate(self, server, destination):
        self._before_move(server, destination)
        return super().migrate(server, destination)

    def migrate_cold(self, server, destination):
        self._before_move(server, destination)
        request = super().migrate_cold(server, destination)
        self.require(not self.rebooted, f"{server} was running, and is rebooted")
        return request

    def confirm(self, server):
        self.advance()
        waiting = {r.kind for r in self.records.get(server, ()) if r.status == "finished"}
        self.require(waiting <= {COLD}, f"the resize of {server} is its owner's to confirm")
        super().confirm(server)

    def tenant_acts(self, server, action, rng):
        """Nova refuses all but a deletion while the server is busy."""
        found = self.servers.get(server)
        if found and action == "delete":
            self.delete_server(server)
        elif not found or found.task or server in self.ports_down | self.runs_elsewhere.keys():
            return
        elif action == "resize" and not any(server in rule.members for rule in self.groups):
            pool_of = self.disks.pool_of.get  # or the tenant would lose the disk by themselves
            alike = (name for name in self.hosts if pool_of(name) == pool_of(found.host))
            hosts = [name for name in alike if self.accepts(found, name)]
            with suppress(Refused, IndexError):
                self.resize(server, target := rng.choice([h for h in hosts if h != found.host]))
                self._aimed_at[server] = target
                self.after(rng.choice([200, 4000]), lambda: self._tenant_confirms(server))
        elif (action, found.status) in (("start", "SHUTOFF"), ("stop", "ACTIVE")):
            self.change_server(server, status="ACTIVE" if action == "start" else "SHUTOFF")

    def _tenant_confirms(self, server):
        if any(r.status not in ENDED and r.kind == RESIZE for r in self.records.get(server, ())):
            self.after(200, lambda: self._tenant_confirms(server))
            with suppress(Refused):
                self._resizes.confirm(server)

    def _before_move(self, server, destination):
        self.advance()
        found = self.servers.get(server)
        if found:
            self.require(found.task is None, f"{server} was sent while in flight")
            self.require(found.host != destination, f"{server} was sent twice")
            self.require(server not in self.runs_elsewhere, f"{server} is not where Nova says")
            self.require(not found.locked, f"{server} is locked")
            self._touch(found.host, destination)
            self.require(not self.dependencies.volume_fault(server), f"{server} has no Cinder")
            self.require(not self.dead_agents([destination]), f"{destination} has no agent")
            flying = {id_ for id_, other in self.servers.items() if other.task}
            for rule in (rule for rule in self.groups if server in rule.members):
                self.require(not flying & set(rule.members), f"{server} moves with its group")
            # Nova would refuse an overfill, which must not be what saves us.
            on_the_way = sum(
                self.servers[id_].vcpus
                for id_ in flying
                if self._aimed_at[id_] == destination and id_ not in self.allocations[destination]
            )
            room = self.free[destination]["VCPU"] - on_the_way
            self.require(room >= found.vcpus, f"{destination} has no room for {server}")
            self.require(self.accepts(found, destination), f"{destination} rejects {server}")
            self._aimed_at[server] = destination

    def disable(self, host, reason):
        self._touch(host)
        taken_back = self.hosts[host].is_drained and not is_drained(False, reason)
        self.require(not taken_back or host in self.asked_to_wake, f"{host} is drained")
        is_asked = taken_back or is_drained(False, reason)
        # A host that cannot run servers may be disabled. `turn_off` checks that it stays on.
        is_broken = {(host, "libvirtd"), (host, "nova-compute")} & self.killed.keys()
        is_needed = self.hosts[host].services and not is_broken
        self.require(is_asked or not is_needed, f"{host} is needed, and disabled")
        super().disable(host, reason)
        self.reopened.discard(host)

    def enable(self, host):
        self._touch(host)
        if self.hosts[host].is_drained:
            left = {record.source for id_ in self.ports_down for record in self.records[id_]}
            self.require(host in left, f"{host} was enabled while drained")
            self.reopened.add(host)
        self.require(host not in self.powered_off, f"{host} was enabled while off")
        super().enable(host)

    def turn_off(self, host):
        self.advance()
        self._touch(host)
        self.require(self.hosts[host].disabled_by_us, f"{host} was powered off while enabled")
        self.require(not self.hosts[host].services, f"{host} is needed, and powered off")
        self.require(not self.allocations[host], f"{host} was powered off while in use")
        self.require(host in self.in_maintenance, f"Masakari takes {host} for a failed host")
        super().turn_off(host)

    def turn_on(self, host):
        self._touch(host)
        is_kept_off = self.hosts[host].is_drained and not is_rolling(
            self.hosts[host].disabled_reason
        )
        self.require(not is_kept_off, f"{host} was powered on while drained")
        super().turn_on(host)

    def _touch(self, *hosts):
        self.require(not {"theirs", "excluded"} & set(hosts), f"{hosts} is not ours to touch")


class Storm(Rig):
    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.seen = Counter()
        self.raging = True
        snapshot, on_rbd, stack = _random_cloud(rng), (), random.Random(-seed)
        if is_production := stack.random() < 0.4:
            snapshot, on_rbd = _with_ceph_and_gateways(snapshot, stack)
        super().__init__(
            snapshot,
            rng.choice([BARE, DEFAULTS, DEFAULTS]),
            model=Refereed,
            scope={
                "exclude_hosts": ("excluded",),
                "also_move": rng.choice([(), ("stopped", "numa")]),
            },
            power={"driver": rng.choice(["none", "ironic", "ironic"]), "off_delay_minutes": 2},
            migration={
                "poll_seconds": 10,
                "concurrent": rng.randint(1, 5),
                "per_source": rng.randint(1, 2),
                "deadline_seconds": 60,
                "deadline_seconds_per_gb": 5,
                "disable_first": rng.random() < 0.3,
                "on_failure": rng.choice(["roll-back", "roll-back", "keep"]),
                "on_deadline": rng.choice(["abort", "abort", "force-complete"]),
            },
        )
        self._crash_rate, self._fault_rate = rng.choice([0, 0.003, 0.01]), rng.choice([0, 0.03])
        flaky = rng.choice([0.05, 0.25])
        for id_ in self.where:
            if rng.random() < flaky:
                self.cloud.faults[id_] = Fault(rng.choice(_FAULTS), times=rng.choice([1, 9]))
        self.cloud.never_boots = {name for name in self.cloud.hosts if rng.random() < 0.15}
        for _ in range(rng.randint(0, 12)):
            event = rng.choice(
                [self._boot, self._boot, self._delete, self._host_down, self._tenant_acts]
            )
            self.cloud.after(rng.uniform(0, rng.choice([120, 1500])), event)

        self._kill_rate = rng.choice([0, 0.1, 0.3])
        self._late_rate = rng.choice([0, 0, 1])
        if seed % 10 < 2:  # other faults mostly end a cycle before it gets to a rollback
            self._late_rate, self._crash_rate, self._fault_rate, self._kill_rate = 1, 0, 0, 0
        if is_production:
            self._add_production_faults(on_rbd, stack)

    def _add_production_faults(self, on_rbd, rng):
        fake, cinder = self.cloud, (self.cloud.dependencies.volume_host, "cinder-volume")
        self.seen["production"] += 1
        fake.disks.pool_of = dict.fromkeys(on_rbd, "vms")
        fake.cell_of = dict.fromkeys(rng.sample(sorted(fake.hosts), rng.choice([0, 0, 2])), "2")
        fake.dependencies.agent_lag_seconds = rng.choice([0, 60, 400])
        fake.faults |= {id_: Fault("busy") for id_ in self.where if rng.random() < 0.05}
        killed_after = rng.uniform(0, 600)
        fake.after(killed_after, lambda: self.raging and fake.kill(*cinder))
        fake.after(killed_after + rng.choice([20, 200, 3000]), lambda: fake.start(*cinder))

    def tap(self, name, call, args):
        journal = hasattr(Journal, name) or name in ("store_write", "store_event")
        if self._happens(self._crash_rate, "crash"):
            raise Crash
        if self._happens(self._fault_rate / (10 if journal else 1), "outage"):
            unsure = name in _WRITES and self.rng.random() < 0.5
            raise (JournalError if journal else Unclear if unsure else Unavailable)("injected")
        result = call()
        if name in _WRITES:
            self.seen[name] += 1
            if name in ("migrate", "migrate_cold") and self._happens(
                self._kill_rate, "lost service"
            ):
                self._kill_a_service(*args)
            if name == "migrate" and self._happens(self._late_rate, "late failure"):
                self._fail_a_neighbor(args[0])
            if name == "migrate_cold" and self._happens(0.4, "tenant in a cold move"):
                self._tenant_acts(args[0])
            if self._happens(self._fault_rate * 3, "lost reply"):
                raise Unclear("injected")
            if self._happens(self._crash_rate * 5, "crash"):
                raise Crash
        return result

    def _happens(self, rate, what):
        happens = self.raging and self.rng.random() < rate
        self.seen[what] += happens
        return happens

    def _kill_a_service(self, server, destination):
        """On either host, around the copy, and for a moment or for long."""
        rng, fake = self.rng, self.cloud
        lost = rng.choice([self.where[server], destination]), rng.choice(_SERVICES)
        killed_after = rng.uniform(0, 12)
        fake.after(killed_after, lambda: self.raging and fake.kill(*lost))
        fake.after(killed_after + rng.choice([3, 20, 3000]), lambda: fake.start(*lost))

    def _fail_a_neighbor(self, moving):
        """A rollback needs a failure after a success on one host. Other faults seldom do that."""
        here = self.where[moving]
        if others := sorted(id_ for id_, on in self.where.items() if on == here and id_ != moving):
            self.cloud.faults[self.rng.choice(others)] = Fault("rollback", times=9)

    def _boot(self, vcpus=None):
        new = server(f"new{self.seen['boot']}", "", vcpus or self.rng.randint(1, 4))
        hosts = [name for name in self.cloud.hosts if self.cloud.accepts(new, name)]
        if hosts and self.raging:
            self.seen["boot"] += 1
            self.cloud.add_server(server(new.id, self.rng.choice(hosts), new.vcpus))

    def _delete(self):
        if self.raging and self.where:
            self.seen["delete"] += 1
            self.cloud.delete_server(self.rng.choice(sorted(self.where)))

    def _tenant_acts(self, id_=None):
        rng, action = self.rng, self.rng.choice(["start", "stop", "resize", "delete"])
        if self.raging and (id_ := id_ or rng.choice(sorted(self.where) or [None])):
            self.cloud.after(rng.uniform(0, 40), lambda: self.cloud.tenant_acts(id_, action, rng))

    def _operator_asks(self):
        drained = [name for name, found in self.cloud.hosts.items() if found.is_drained]
        if not self._happens(0.3, "wake" if drained else "drain"):
            return
        self.cloud.asked_to_wake = set(drained)
        hosts = drained or self.rng.sample([h for h in self.cloud.hosts if h[0] == "h"], 2)
        request = Request(
            action="wake" if drained else "drain",
            hosts=tuple(hosts),
            partial=self.rng.random() < 0.5,
        )
        self.journal.requests.add(request)
        outcome = serve(self.actor, request).outcome
        if not drained and outcome.status == "done":
            self.seen["drained"] += 1
            assert not any(self.cloud.hosts[h].enabled or self.cloud.residents[h] for h in hosts)

    def _host_down(self):
        if self.raging:
            self.seen["host down"] += 1
            self.cloud.change_host(self.rng.choice(sorted(self.cloud.hosts)), up=False)

    def rage(self):
        for turn in range(5):
            for work in (self.run, self._operator_asks, *[lambda: self.wait(1)] * 5):
                try:
                    with suppress(MoacsError):
                        self.seen["rollback"] += len(getattr(work(), "rolled_back", ()))
                except Crash:
                    self.clock.sleep(self.rng.choice([0, 5, 300]))
                    self.restart()
            for _ in range(self.rng.choice([0, 40, 40]) if turn == 2 else 0):
                self._boot(4)  # a rush, to wake hosts
            self.require_sound()

    def calm(self):
        """Faults stop, hosts come back, and an operator clears the quarantines."""
        self.raging, self.cloud.faults = False, {}
        self.cloud.never_boots.clear()
        self.run()
        for id_ in self.cloud.ports_down | self.cloud.runs_elsewhere.keys():
            self.seen["harm"] += 1
            alarms = self.journal.holds(*ALARMS).on(id_)
            assert alarms, f"{id_} has no network or is not where Nova says, and nobody is told"
        for lost in list(self.cloud.killed):
            self.cloud.start(*lost)
        for name in self.cloud.hosts:
            self.cloud.change_host(name, up=True)
            if name not in self.cloud.powered_off:
                self.cloud.off_since.pop(name, None)
        self.run()
        self.journal.release(
            self.journal.holds(
                Kind.HOST_QUARANTINE, Kind.NETWORK_FAULT, Kind.BREAKER, Kind.COLD_FAULT
            ).all
        )
        for _ in range(8):
            self.clock.sleep(25 * 3600)
            self.cloud.writes.clear()
            outcome = self.run()
            self.wait(6)
            # A cold copy from the storm may end in ERROR only now, which one cycle must report.
            if not (self.cloud.writes or outcome.errors):
                break
        assert (self.cloud.writes, outcome.errors) == ([], []), "the cloud does not converge"
        assert self.journal.open_moves() == {}
        assert self.cloud.reopened <= self.cloud.asked_to_wake, "a drained host stays enabled"
        assert all(r.status in ENDED for records in self.cloud.records.values() for r in records)
        for name, found in self.cloud.hosts.items():
            assert not (found.disabled_by_us and self.cloud.residents[name]), f"{name} is in use"
            assert not (found.enabled and name in self.cloud.in_maintenance), f"{name} is unwatched"
            assert "moacs-draining" not in found.marks
        self.require_sound()

    def require_sound(self):
        assert (self.cloud.violations, self.cloud.disks.lost) == ([], set())
        assert all(min(free.values()) >= 0 for free in self.cloud.free.values())
        for rule in self.cloud.groups:
            hosts = [self.where[member] for member in rule.members if member in self.where]
            assert len(set(hosts)) == (
                len(hosts) if rule.policy == "anti-affinity" else bool(hosts)
            )
        assert self.cloud.hosts["theirs"].disabled_reason == THEIRS["disabled_reason"]


def _random_cloud(rng):
    hosts = [
        host(f"h{n}", rng.choice([12, 16, 24]), traits=(REPORT_TRAIT,))
        for n in range(rng.randint(6, 11))
    ]
    hosts += [host("theirs", **THEIRS), host("excluded")]
    hosts = [replace(machine, numa_nodes=2) for machine in hosts]
    servers, fullness = [], rng.choice([0.4, 0.6, 1.0])
    kinds = [{}] * rng.choice([3, 6, 60]) + [{"status": "SHUTOFF"}, {"numa_nodes": 1}]
    for machine in hosts:
        left = int(machine.vcpus * fullness * rng.random() ** 0.5)
        while (size := rng.choice([1, 1, 2, 3, 6])) <= left:
            left -= size
            servers.append(
                server(
                    f"s{len(servers)}",
                    machine.name,
                    size,
                    locked=rng.random() < 0.01,
                    **rng.choice(kinds),
                )
            )
    apart = list({s.host: s.id for s in servers}.values())
    groups = [group("anti-affinity", *rng.sample(apart, min(len(apart), 3)))]
    together = [s.id for s in servers if s.host == "h0" and s.id not in apart][:2]
    return cloud(*hosts, *servers, *groups, *[group("affinity", *together)] * (rng.random() < 0.2))


def _with_ceph_and_gateways(snapshot, rng):
    """And the hosts that are on RBD. No setting says which."""
    share = rng.choice([0.6, 1])
    on_rbd = [machine.name for machine in snapshot.hosts if rng.random() < share]
    services = {"h1": ("OVN Controller Gateway agent",), "h2": ("cinder-volume",)}
    hosts = (
        replace(
            machine,
            services=services.get(machine.name, ()),
            disk_gb=9000 if machine.name in on_rbd else 900,
            disk_available_gb=2500 if machine.name in on_rbd else 700,
        )
        for machine in snapshot.hosts
    )
    disks = [{"volume_backed": True}, {"disk_gb": 10}]
    servers = (replace(guest, **rng.choice(disks)) for guest in snapshot.servers)
    return replace(snapshot, hosts=tuple(hosts), servers=tuple(servers)), on_rbd


def run_storm(seed):
    storm = Storm(seed)
    storm.rage()
    storm.calm()
    return storm.seen
