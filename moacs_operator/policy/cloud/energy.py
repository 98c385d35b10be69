"""The one model of a host's power consumption, for plans, savings and simulation.

A host that is on consumes its idle watts, and a fixed amount more for each busy core.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from enum import StrEnum
from functools import cached_property
from itertools import chain
from statistics import fmean, median
from typing import NamedTuple

from adapters.snapshot import Host, Server
from moacs_operator.config import options
from moacs_operator.policy.cloud.names import matches
from moacs_operator.policy.cloud.resources import rounded_sizes

_LEAST_TELLING_LOAD = 0.25  # of the cores; a lower load says too little about the peak


class Source(StrEnum):
    """Each value is public: JSON output has it."""

    MEASURED = "measured"
    CONFIGURED = "configured"
    ESTIMATED = "estimated"  # from measurements under load, on the same hardware
    ASSUMED = "assumed"


class HostEnergy(NamedTuple):
    idle: float
    per_core: float
    cores: int
    source: Source  # of `idle`
    peak_source: Source

    def watts(self, busy_cores: float) -> float:
        return self.idle + self.per_core * min(busy_cores, self.cores)


def busy_cores(server: Server) -> float:
    """A running server with no measurement counts as fully busy."""
    if server.status == "SHUTOFF":
        return 0
    return server.vcpus if server.cpu_used is None else server.cpu_used


def configured(host: Host, entries: Iterable[options.WattsEntry]) -> options.WattsEntry | None:
    return next((e for e in entries if any(matches(n, [e.hosts]) for n in host.names)), None)


def by_hardware(hosts: Sequence[Host]) -> list[list[Host]]:
    """The hosts of each model: they have the same cores, memory and CPU."""
    memory = rounded_sizes(host.memory_mb for host in hosts)
    models: dict[Hashable, list[Host]] = defaultdict(list)
    for host in hosts:
        models[host.vcpus, memory[host.memory_mb], host.cpu_model].append(host)
    return list(models.values())


class EnergyModel:
    """`of` has each host's figures. Decisions use `planned`, which leaves out the noise."""

    def __init__(self, hosts: Sequence[Host], settings: options.Power) -> None:
        self._settings, self._models = settings, by_hardware(hosts)
        self.of = {name: e for alike in self._models for name, e in self._figures(alike).items()}
        # A guess must not make one host look better than another, so all get the same figure.
        known = [e.per_core for e in self.of.values() if e.peak_source != Source.ASSUMED]
        cores = fmean(host.vcpus for host in hosts) if hosts else 0
        usual = fmean(known) if known else self._default_rise / max(cores, 1)
        for name, energy in self.of.items():
            if energy.peak_source == Source.ASSUMED:
                self.of[name] = HostEnergy(energy.idle, usual, *energy[2:])

    @cached_property
    def planned(self) -> Mapping[str, tuple[float, float]]:
        """Idle watts, and watts for each core. Similar hosts of one model are equal."""
        planned, noise = dict[str, tuple[float, float]](), self._settings.noise_percent / 100
        for hosts in self._models:
            own = [self.of[host.name] for host in hosts]
            idle = _without_noise([e.idle for e in own], noise)
            idle[0] = options.Power().idle_watts  # `idle_watts = 0` must not end consolidation
            rise = _without_noise([e.per_core for e in own], noise)
            for host, energy in zip(hosts, own, strict=True):
                planned[host.name] = idle[energy.idle], rise[energy.per_core]
        return planned

    @cached_property
    def to_start(self) -> Mapping[str, float]:
        """The idle watts to plan with for a host that is off. Its gain must be beyond doubt."""
        noise, hosts = 1 + self._settings.noise_percent / 100, list(chain(*self._models))
        known = [h for h in hosts if self.of[h.name].source != Source.ASSUMED and h.memory_mb]
        worst = max((self.planned[h.name][0] / h.memory_mb for h in known), default=0)
        # A host that nothing is known of must not replace hosts whose watts are known.
        guessed = {
            h.name: worst * h.memory_mb for h in hosts if self.of[h.name].source == Source.ASSUMED
        }
        return {
            name: noise * max(idle, guessed.get(name, 0))
            for name, (idle, _) in self.planned.items()
        }

    def total(self, residents: Mapping[str, Iterable[Server]]) -> float:
        """The watts of these hosts, if each is on and has these servers."""
        return sum(self.of[h].watts(sum(map(busy_cores, on))) for h, on in residents.items())

    def sources(self) -> tuple[dict[str, int], dict[str, int]]:
        """How many hosts have their idle watts, and their peak watts, from each source."""
        idle = Counter(energy.source.value for energy in self.of.values())
        return dict(idle), dict(Counter(energy.peak_source.value for energy in self.of.values()))

    @property
    def _default_rise(self) -> float:
        return max(self._settings.peak_watts - self._settings.idle_watts, 0)

    def _figures(self, hosts: Sequence[Host]) -> dict[str, HostEnergy]:
        """For the hosts of one model."""
        settings, figures = self._settings, {}
        given = [options.watts_entry(entry) for entry in settings.host_watts]
        idle_estimate, rise_estimate = self._estimates(hosts)
        for host in hosts:
            entry = configured(host, given)
            if host.watts:
                idle, source = host.watts, Source.MEASURED
            elif entry:
                idle, source = entry.idle, Source.CONFIGURED
            elif idle_estimate:
                idle, source = idle_estimate, Source.ESTIMATED
            else:
                idle, source = settings.idle_watts, Source.ASSUMED
            if host.peak_watts:
                rise, peak_source = host.peak_watts - idle, Source.MEASURED
            elif entry and entry.peak:
                rise, peak_source = entry.peak - entry.idle, Source.CONFIGURED
            elif rise_estimate:
                rise, peak_source = rise_estimate, Source.ESTIMATED
            else:
                rise, peak_source = 0, Source.ASSUMED
            per_core = max(rise, 0) / max(host.vcpus, 1)
            figures[host.name] = HostEnergy(idle, per_core, host.vcpus, source, peak_source)
        return figures

    def _estimates(self, hosts: Sequence[Host]) -> tuple[float, float]:
        """The model's idle watts, and their rise to the peak. Each is 0 if nothing shows it.

        One estimate serves all hosts of the model. Otherwise a busy host would seem worse than an
        idle host, and servers would migrate between them for ever.
        """
        loaded = [h.under_load for h in hosts if h.under_load]
        if not loaded:
            return 0, 0
        if measured := [host.watts for host in hosts if host.watts]:
            idle = median(measured)
            rises = [(r.watts - idle) / r.load for r in loaded if r.load >= _LEAST_TELLING_LOAD]
            return idle, max(median(rises), 0) if rises else 0
        usual, rise = max(self._settings.idle_watts, 1), self._default_rise
        scale = median(each.watts / (usual + rise * each.load) for each in loaded)
        return scale * usual, scale * rise


def _without_noise(values: Sequence[float], noise: float) -> dict[float, float]:
    """Move each value towards the median of the values near it, by up to `noise` of the median."""
    if len(distinct := set(values)) == 1 or not noise:
        return {value: value for value in distinct}
    runs: list[list[float]] = []
    for value in sorted(values):
        if runs and value * (1 - noise) <= runs[-1][-1] * (1 + noise):
            runs[-1].append(value)
        else:
            runs.append([value])
    steadied = {}
    for run in runs:
        middle = median(run)
        for value in run:
            steadied[value] = min(max(middle, value - noise * middle), value + noise * middle)
    return steadied
