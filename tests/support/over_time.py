"""Hours and days on a rig: the daemon's jobs, and load that is measured as it changes."""

import math
from collections import defaultdict
from itertools import groupby
from types import SimpleNamespace

from adapters.snapshot import Use
from adapters.usage import Usage, UsageSource
from moacs_operator.daemon.jobs import Jobs

MINUTE, HOUR = 60, 3600


def site_of(rig):
    return SimpleNamespace(
        context=rig.context,
        config=rig.config,
        control=rig.control,
        actor=lambda has_lock: rig.actor,
        claim_journal=lambda **_: None,
    )


class Daemon:
    """The real daemon's jobs on a rig, at their default periods, in simulated time."""

    def __init__(self, rig):
        lock = SimpleNamespace(acquire=lambda: True, is_held=lambda: True, release=lambda: None)
        self.rig, self.jobs = rig, Jobs(site_of(rig), lock, rig.control)
        self._next_cycle = rig.clock.now()

    def run(self, minutes):
        jobs, clock = self.jobs, self.rig.clock
        for _ in range(int(minutes * 2)):
            if clock.now() >= self._next_cycle:
                self._next_cycle = clock.now() + 10 * MINUTE
                jobs.run(jobs.cycle)
            clock.sleep(30)
            jobs.run(jobs.check)
            jobs.run(jobs.recover)
            jobs.run(jobs.serve)

    def longest_minutes_above_zero(self, metric, minutes, **labels):
        """Runs on, and scrapes after every check."""
        scrapes = []
        for _ in range(minutes * 2):
            self.run(0.5)
            scrapes.append(self.jobs.metrics.registry.get_sample_value(metric, labels) > 0)
        return max((len(list(run)) / 2 for above, run in groupby(scrapes) if above), default=0)


class Meter(UsageSource):
    """Samples the fake cloud's busy cores every five minutes, as Prometheus would.

    The load was steady for `past_hours` before the test began.
    """

    def __init__(self, rig, past_hours=24, hosts_too=False):
        self.fake, self.hosts_too = rig.cloud, hosts_too
        self.of_servers, self.of_hosts = defaultdict(list), defaultdict(list)
        self._sample(times=max(1, past_hours * 12))
        rig.usage = self
        rig.restart()

    def _sample(self, times=1):
        for id_, cores in self.fake.cores_busy.items():
            self.of_servers[id_] += [cores] * times
        for name in self.fake.hosts if self.hosts_too else ():
            self.of_hosts[name] += [busy(self.fake, name)] * times
        self.fake.after(5 * MINUTE, self._sample)

    def measure(self, snapshot):
        def use(samples):
            day = sorted(samples[-24 * 12 :])
            return Use(
                cpu_used=day[math.ceil(0.95 * len(day)) - 1], cpu_sustained=min(samples[-2:])
            )

        return Usage(
            servers={id_: use(samples) for id_, samples in self.of_servers.items()},
            hosts={name: use(samples) for name, samples in self.of_hosts.items()},
        )


def busy(fake, name):
    return sum(fake.cores_busy[id_] for id_ in fake.residents[name])


def live(rig, hours, cycle_minutes=10):
    """A cycle, a check and a rest, again and again."""
    end = rig.clock.now() + hours * HOUR
    while rig.clock.now() < end:
        rig.run()
        rig.reserve_check.check()
        rig.clock.sleep(cycle_minutes * MINUTE)
