"""Small clouds, settings and plans, in a line each."""

from pathlib import Path

from msgspec.structs import replace

from adapters.snapshot import Host, Server, ServerGroup, Snapshot
from moacs_operator.config.file import load_config
from moacs_operator.config.options import Config
from moacs_operator.plan import Move, Plan
from moacs_operator.policy.cloud.holds import Holds
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.planner import decide
from moacs_operator.policy.rules.rulebook import Rules

ROOT = Path(__file__).parents[2]
BENCHMARK_CONF = ROOT / "etc" / "benchmark.conf"
BARE = load_config(BENCHMARK_CONF)
DEFAULTS = Config()
OURS = {"enabled": False, "disabled_reason": "moacs: idle; `moacs restore` enables it"}
THEIRS = {"enabled": False, "disabled_reason": "new disks, ticket 4711"}


def host(name, vcpus=16, **fields):
    return Host(name=name, vcpus=vcpus, **{"memory_mb": vcpus * 1024} | fields)


def server(id_, on, vcpus=2, **fields):
    return Server(id=id_, host=on, vcpus=vcpus, **{"memory_mb": vcpus * 1024} | fields)


def group(policy, *members, **fields):
    return ServerGroup(name="db", policy=policy, members=members, **fields)


def cloud(*parts, **fields):
    def of(kind):
        return tuple(part for part in parts if isinstance(part, kind))

    return Snapshot(hosts=of(Host), servers=of(Server), server_groups=of(ServerGroup), **fields)


def spread(*counts, vcpus=2):
    """Hosts a, b, c... with servers a1, a2, b1..."""
    names = "abcdefghijklmnopqrstuvwxyz"[: len(counts)]
    return [*map(host, names)] + [
        server(f"{name}{n + 1}", name, vcpus)
        for name, count in zip(names, counts, strict=True)
        for n in range(count)
    ]


def configured(base=BARE, **sections):
    changed = {name: replace(getattr(base, name), **values) for name, values in sections.items()}
    return replace(base, **changed)


def decision(snapshot, base=BARE, holds=(), **sections):
    return decide(Rules(CloudView(snapshot, configured(base, **sections), Holds(holds))))


def moves(plan):
    return [(move.server, move.destination) for move in plan.migrations]


def plan_of(*steps, released=("a",)):
    """From (server, destination). Servers are named after their hosts, as in `spread`."""
    moves = (Move(server=s, source=s[0], destination=to, waits_for=()) for s, to in steps)
    return Plan(migrations=tuple(moves), released=released)
