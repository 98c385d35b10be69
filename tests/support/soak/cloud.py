"""A random cloud with tenants, load that shifts, and faults that last for hours or days."""

from collections import Counter, defaultdict
from itertools import starmap

from msgspec.structs import replace

from adapters.cloud import REPORT_TRAIT
from adapters.errors import Forbidden, Unavailable, Unclear
from adapters.fake.cloud import Fault
from adapters.snapshot import Use
from adapters.usage import Usage, UsageSource
from tests.support.campaign import Refereed
from tests.support.clouds import OURS, THEIRS, cloud, group, host, server
from tests.support.over_time import HOUR, MINUTE, busy

SIZE = {"cpu_allocation_ratio": 4.0, "memory_mb": 64 * 1024, "traits": (REPORT_TRAIT,)}


# Wasteful, large and efficient, and small and efficient. Every host has 16 cores.
HARDWARE = (
    {"watts": 320, "peak_watts": 600},
    {"watts": 170, "peak_watts": 330, "memory_mb": 128 * 1024},
    {"watts": 110, "peak_watts": 300},
)


def with_mixed_hardware(snapshot, rng):
    """In two racks, which are failure domains. An efficient host is always among the disabled."""

    def mixed(number, machine):
        figures = dict(rng.choice(HARDWARE), aggregates=(f"rack{number % 2}",))
        figures["watts"] *= rng.uniform(0.95, 1.05)
        is_empty = all(guest.host != machine.name for guest in snapshot.servers)
        return replace(machine, **figures, **(OURS if is_empty and machine.enabled else {}))

    best = host("h10", **SIZE | HARDWARE[1] | OURS | {"watts": 100}, aggregates=("rack0",))
    return replace(snapshot, hosts=(*starmap(mixed, enumerate(snapshot.hosts)), best))


def random_cloud(rng, stopped):
    names = [f"h{n}" for n in range(rng.randint(6, 10))]
    guests = [
        new_guest(rng, f"{name}-{n}", name, stopped)
        for name in names
        for n in range(rng.randint(0, 4))
    ]
    apart = list({guest.host: guest.id for guest in guests}.values())
    groups = [group("anti-affinity", *rng.sample(apart, min(len(apart), rng.randint(0, 3))))]
    return cloud(*(host(n, **SIZE) for n in names), host("theirs", **THEIRS), *guests, *groups)


def new_guest(rng, id_, on, stopped):
    vcpus = rng.choice([2, 4, 4, 8])
    cores, locked = vcpus * rng.uniform(0.05, 0.3), rng.random() < 0.03
    status = "SHUTOFF" if rng.random() < stopped else "ACTIVE"
    return server(
        id_, on, vcpus, memory_mb=vcpus * 2048, cpu_used=cores, locked=locked, status=status
    )


class SoakCloud(Refereed):
    """`troubles` are (kind, subject): what is wrong now, until the test takes it away."""

    def __init__(self, *args):
        self.troubles, self.loads, self.log = set(), defaultdict(list), []
        self.failed_on_the_way_to = defaultdict(set)  # servers, by a host whose fault it was
        self.overloading = set()  # the time and server of each migration that would
        self.bmc_failed_at = None
        self.on_move = lambda server: None
        self.taken, self.leaks = set(), set()  # hosts; and each host and consumer
        self.deleted_in_flight = set()
        self._seconds_off, self._off_at = Counter(), {}
        super().__init__(*args)

    def hours_off(self, host):
        """While Nova had it."""
        self.advance()
        return (self._seconds_off[host] + self.now - self._off_at.get(host, self.now)) / HOUR

    def _stop_counting(self, host):
        self._seconds_off[host] += self.now - self._off_at.pop(host, self.now)

    def press_button(self, host):
        self._stop_counting(host)
        self.log.append((self.now, "by hand", host))
        self.powered_off.discard(host)

        def booted():
            if any(h == host for h, _ in self.killed):
                self.after(5 * MINUTE, booted)  # it reports once its service runs again
            elif host not in self.powered_off:
                self.off_since.pop(host, None)
                self.dependencies.note_boot(host)

        self.after(5 * MINUTE, booted)

    def can_remove(self, host):
        is_awaited = any(s.task and self._aimed_at.get(s.id) == host for s in self.servers.values())
        is_sound = REPORT_TRAIT in self.hosts[host].traits and host not in dict(self.killed.keys())
        return is_sound and not (self.allocations[host] or is_awaited or host in self.taken)

    def remove_host(self, host):
        self._stop_counting(host)
        super().remove_host(host)

    def delete_in_flight(self, server):
        if (found := self.servers.get(server)) and found.status == "MIGRATING":
            before = self.host_as_shown(found.host).leaked.keys()
            own = {f"migration-{record.id}" for record in self.records[server]}
            self.delete_server(server)
            self.deleted_in_flight.add(server)
            self.leaks |= {(found.host, consumer) for consumer in before & own}

    def release(self, host, consumer):
        self.leaks.discard((host, consumer))
        super().release(host, consumer)

    def _touch(self, *hosts):
        super()._touch(*hosts)
        self.require(not self.taken & set(hosts), f"{hosts} was taken over by its operator")

    def add_server(self, server):
        super().add_server(server)
        self.set_load(server.id, self.cores_busy[server.id])

    def set_load(self, server, cores):
        self.cores_busy[server] = cores
        self.loads[server].append((self._time, cores))

    def _before_move(self, server, destination):
        self.advance()
        self.on_move(server)
        if ("no permission", None) in self.troubles:
            raise Forbidden("Nova answered 403.")
        source = self.servers[server].host if server in self.servers else None
        if source and busy(self, destination) + self.cores_busy[server] > 0.9 * 16:
            self.overloading.add((self._time, server))
        kinds = {
            ("migrations break guests", None): "error",
            ("bad server", server): "rollback",
            ("bad source", source): "rollback",
            ("bad destination", destination): "rollback",
            ("refusing destination", destination): "precheck",
        }
        trouble = next((trouble for trouble in kinds if trouble in self.troubles), None)
        self.faults = {server: Fault(kinds[trouble])} if trouble else {}
        if not trouble:
            self.failed_on_the_way_to.pop(destination, None)
        elif trouble[1] == destination:
            self.failed_on_the_way_to[destination].add(server)
        super()._before_move(server, destination)

    def is_on(self, host):
        self._reach_bmc(host)
        return super().is_on(host)

    def turn_on(self, host):
        self._reach_bmc(host)
        self.boot_seconds = (20 if ("slow boot", host) in self.troubles else 3) * MINUTE
        super().turn_on(host)
        self._stop_counting(host)

    def turn_off(self, host):
        self._reach_bmc(host)
        super().turn_off(host)
        self._off_at.setdefault(host, self.now)

    def next_event(self):
        return self._events[0][0] if self._events else float("inf")

    def answers(self):
        self.advance()
        if ("outage", None) in self.troubles:
            raise Unavailable("Cannot reach Nova.")

    def _reach_bmc(self, host):
        self.advance()
        if {("dead BMC", host), ("no BMC answers", None)} & self.troubles:
            self.bmc_failed_at = self._time
            raise Unclear("No route to the BMC.")

    def _write(self, *call):
        super()._write(*call)
        is_handed_back = call[0] == "disable" and self.hosts[call[1]].is_drained
        is_closed_again = call[0] == "disable" and call[1] in self.reopened
        is_no_change = is_handed_back or is_closed_again
        self.log.append((self._time, "new reason" if is_no_change else call[0], *call[1:]))


class Measured(UsageSource):
    """The 95th percentile of the last day, and the lowest of ten minutes, as Prometheus gives."""

    def __init__(self, fake):
        self._fake = fake

    def measure(self, snapshot):
        return Usage(servers={guest.id: self._use(guest.id) for guest in snapshot.servers})

    def _use(self, id_):
        now, loads = self._fake.clock.now(), self._fake.loads[id_]
        ends = [*(at for at, _ in loads[1:]), now]
        spans = [
            (cores, end - max(at, now - 24 * HOUR), end)
            for (at, cores), end in zip(loads, ends, strict=True)
            if end > now - 24 * HOUR
        ]
        left = 0.05 * sum(seconds for _, seconds, _ in spans)
        high = next(
            c for c, seconds, _ in sorted(spans, reverse=True) if (left := left - seconds) <= 0
        )
        return Use(
            cpu_used=high, cpu_sustained=min(c for c, _, end in spans if end > now - 10 * MINUTE)
        )
