"""A made-up cloud whose tenants create servers in the morning, and delete them in the evening."""

import math
import random
import uuid
from functools import partial

from msgspec.structs import replace

from adapters.fake.cloud import FakeCloud
from adapters.fake.sample import sample_cloud
from adapters.snapshot import MEMORY_MB, Server, Snapshot

_ZONES = "east", "west"
_HOSTS, _STEADY_SERVERS = 24, 96
_DAY, _QUICK_DAY = 86_400, 720
_VISITORS_PER_HOST = 5  # at the peak of the day


def demo_cloud() -> Snapshot:
    cloud, per_zone = sample_cloud(_HOSTS, _STEADY_SERVERS), _HOSTS // len(_ZONES)
    hosts = (
        replace(host, zone=(zone := _ZONES[number // per_zone]), aggregates=(f"{zone}-compute",))
        for number, host in enumerate(cloud.hosts)
    )
    return replace(cloud, hosts=tuple(hosts))


class Tenants:
    """Their demand follows a daily wave, which has its peak at the time `peak`."""

    def __init__(self, cloud: FakeCloud, peak: float) -> None:
        self._cloud, self._peak, self._random = cloud, peak, random.Random("tenants")
        self._models = sample_cloud(1, 100).servers[4:]
        self._visitors: list[str] = []
        self._day, self._step_seconds = _DAY, 600
        self._step()

    def hurry(self) -> None:
        """It is evening, and from now on a day takes minutes, so that a visitor sees one."""
        self._day, self._step_seconds = _QUICK_DAY, 5
        self._peak = self._cloud.now + 0.6 * _QUICK_DAY
        self._step()

    def _leave(self, share: float) -> None:
        idle = [id_ for id_ in self._visitors if not self._cloud.servers[id_].task]
        for id_ in self._random.sample(idle, math.ceil(share * len(idle))):
            self._visitors.remove(id_)
            self._cloud.delete_server(id_)

    def _step(self, day: int = 0) -> None:
        if day not in (0, self._day):
            return  # `hurry` has begun its own steps
        cloud = self._cloud
        cloud.after(self._step_seconds, partial(self._step, self._day))
        wave = max(0.0, math.cos(2 * math.pi * (cloud.now - self._peak) / self._day))
        wanted = round(
            len(cloud.hosts) * _VISITORS_PER_HOST * wave * self._random.uniform(0.9, 1.1)
        )
        if (missing := wanted - len(self._visitors)) < 0:
            self._leave(-missing / len(self._visitors))
        for _ in range(min(missing, math.ceil(len(cloud.hosts) / 3))):
            self._boot(self._random.choice(self._models))

    def _boot(self, model: Server) -> None:
        """On the fullest host, as with the scheduler plugin."""
        cloud, id_ = self._cloud, str(uuid.UUID(int=self._random.getrandbits(128), version=4))
        server = replace(model, id=id_, name=f"{model.name.partition('-')[0]}-{id_[:4]}")
        zone = self._random.choice(list(cloud.hosts.values())).zone
        hosts = [name for name, host in cloud.hosts.items() if host.zone == zone]
        hosts.sort(key=lambda name: cloud.free[name][MEMORY_MB])
        if host := next((name for name in hosts if cloud.accepts(server, name)), None):
            cloud.add_server(replace(server, host=host))
            self._visitors.append(id_)
