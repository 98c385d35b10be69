"""How work grows with the cloud: four times the hosts should take about four times as long."""

import gc
import tempfile
import time
import timeit
import tracemalloc
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest.mock import patch

from msgspec.structs import replace
from sqlalchemy import event

from adapters.clock import SimulatedClock
from adapters.fake.cloud import FakeCloud
from adapters.snapshot import MEMORY_MB, Host, Server, Snapshot
from adapters.usage import UsageSource
from benchmarks.measure import Rows, table
from benchmarks.reserve_clouds import with_groups, with_traits
from moacs_operator.config.options import Budget, Config, Power
from moacs_operator.execution.context import ReadContext
from moacs_operator.journal import tables
from moacs_operator.journal.database import IN_MEMORY, Database
from moacs_operator.journal.history import Filter, read_history
from moacs_operator.journal.store import JOURNAL_FILE, Journal
from moacs_operator.operations.cycle import run_cycle
from moacs_operator.operations.restore import restore
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.goals.draft import Draft
from moacs_operator.policy.goals.overload import relieve
from moacs_operator.policy.planner import decide
from moacs_operator.policy.problem.build import build_problem
from moacs_operator.policy.problem.candidates import Candidates
from moacs_operator.policy.reserve.disabled import IDLE
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.state import CloudState
from moacs_operator.runtime import logs
from moacs_operator.simulation.schedule import actor_on
from moacs_operator.wiring import usage_context
from solver import warm_up

Work = Callable[[], object]


def _hosts(count: int, ratio: float = 1) -> tuple[Host, ...]:
    size = {"vcpus": 16, "memory_mb": 16_384}
    return tuple(Host(name=f"h{n}", cpu_allocation_ratio=ratio, **size) for n in range(count))  # type: ignore[arg-type]


def _pairs(loads: Iterable[float]) -> tuple[Server, ...]:
    """Two servers on each of the first hosts, each with that many cores busy."""
    return tuple(
        Server(
            id=f"h{n}-{k}",
            host=f"h{n}",
            vcpus=8,
            memory_mb=8192,
            cpu_used=cores,
            cpu_sustained=cores,
        )
        for n, cores in enumerate(loads)
        for k in range(2)
    )


def _relief(snapshot: Snapshot) -> Work:
    rules = Rules(CloudView(snapshot, Config(budget=Budget(max_migrations=0))))
    draft = Draft(Candidates(rules), CloudState(rules), lambda: False)
    return lambda: relieve(draft)


def _on_fake_cloud(snapshot: Snapshot, config: Config) -> tuple[FakeCloud, ReadContext]:
    cloud = FakeCloud(snapshot, SimulatedClock())
    usage = UsageSource(usage_context(config, cloud, cloud.clock))
    context = ReadContext(config, cloud, usage, Journal(Database(IN_MEMORY), cloud.clock))
    context.journal.holds()  # makes its tables
    return cloud, context


def disabling_idle_hosts(hosts: int) -> Work:
    cloud, context = _on_fake_cloud(Snapshot(hosts=_hosts(hosts), servers=()), Config())
    return lambda: run_cycle(actor_on(cloud, context))


def _first_check(snapshot: Snapshot) -> Work:
    """It reads the cloud and builds the reserves. The journal knows the disabled hosts already."""
    cloud, context = _on_fake_cloud(snapshot, Config())
    actor_on(cloud, context).reserve_check.check()
    return actor_on(cloud, context).reserve_check.check


def a_first_check_with_four_groups_for_five_hosts(hosts: int) -> Work:
    return _first_check(with_groups(hosts))


def a_first_check_with_an_unused_trait_for_each_host(hosts: int) -> Work:
    return _first_check(with_traits(hosts))


def a_first_check_with_a_used_trait_for_each_host(hosts: int) -> Work:
    return _first_check(with_traits(hosts, used=True))


def relieving_half_of_the_hosts(hosts: int) -> Work:
    return _relief(Snapshot(hosts=_hosts(hosts), servers=_pairs([7.5] * (hosts // 2))))


def relieving_with_no_room_anywhere(hosts: int) -> Work:
    return _relief(Snapshot(hosts=_hosts(hosts, 4), servers=_pairs([7.5, 6] * (hosts // 2))))


def masks_where_each_host_has_its_own_max_unit(hosts: int) -> Work:
    sizes = {f"h{n}": 16_384 + n for n in range(hosts)}
    snapshot = Snapshot(
        hosts=tuple(
            Host(name=name, vcpus=16, memory_mb=size, max_unit={MEMORY_MB: size})
            for name, size in sizes.items()
        ),
        servers=tuple(Server(id=f"{h}-0", host=h, vcpus=2, memory_mb=2048) for h in sizes),
    )
    candidates = Candidates(Rules(CloudView(snapshot, Config())))
    return lambda: build_problem(candidates, ())


def explaining_why_hosts_stay(hosts: int) -> Work:
    """All are nearly full, so the reserve keeps each."""
    rules = Rules(
        CloudView(
            Snapshot(hosts=_hosts(hosts), servers=_pairs([1] * (hosts * 96 // 100))), Config()
        )
    )
    warm_up()
    return lambda: decide(rules).plan


def _seconds(work: Work) -> float:
    """With no garbage collection, which a short run escapes and a longer run does not."""
    return timeit.timeit(work, timer=time.process_time, number=1)


def _powering_on(hosts: int) -> tuple[float, int, int]:
    """Seconds, calls to the power driver, and writes to the journal."""
    off = tuple(replace(host, enabled=False, disabled_reason=IDLE) for host in _hosts(hosts))
    config = Config(power=Power(driver="ironic"))
    cloud, context = _on_fake_cloud(Snapshot(hosts=off, servers=()), config)
    for name in cloud.hosts:
        cloud.turn_off(name)
    cloud.clock.sleep(120)
    counts = Counter[str]()

    def count_statement(_connection: object, _cursor: object, statement: str, *_: object) -> None:
        counts["journal"] += statement.startswith(("INSERT", "UPDATE", "DELETE"))

    def call_driver(method: Callable[[str], object], host: str) -> object:
        counts["driver"] += 1
        return method(host)

    with context.journal.database.transaction() as connection:
        event.listen(connection.engine, "before_cursor_execute", count_statement)
    with ExitStack() as stack:
        for name in ("is_on", "turn_on"):
            stack.enter_context(
                patch.object(cloud, name, partial(call_driver, getattr(cloud, name)))
            )
        seconds = _seconds(lambda: restore(actor_on(cloud, context)))
    assert all(host.enabled for host in cloud.hosts.values())
    return seconds, counts["driver"], counts["journal"]


def _history(rows: int, wanted: Filter) -> tuple[float, float]:
    """Seconds, and peak MiB. Tracing memory takes time, so it has a run of its own."""
    with tempfile.TemporaryDirectory() as folder:
        journal = Journal(Database(Path(folder) / JOURNAL_FILE), clock := SimulatedClock())
        texts = dict.fromkeys(("cycle", "name", "source", "destination", "purpose", "detail"), "x")
        move = {"after_record": 0, "started": clock.now(), "deadline": 0, "outcome": "completed"}
        with journal.database.transaction() as connection:
            moves = [{**texts, **move, "server": str(n)} for n in range(rows)]
            connection.execute(tables.moves.insert(), moves)
        seconds = min(_seconds(lambda: read_history(journal, wanted)) for _ in range(3))
        tracemalloc.start()
        read_history(journal, wanted)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return seconds, peak / 2**20


def _compared(small: float, large: float, unit: str, digits: int) -> str:
    return f"{small:,.{digits}f} and {large:,.{digits}f} {unit}: {large / small:.1f} times"


def growth() -> Rows:
    """A time is the least of several runs at each size."""
    for case in (
        disabling_idle_hosts,
        relieving_half_of_the_hosts,
        relieving_with_no_room_anywhere,
        masks_where_each_host_has_its_own_max_unit,
        explaining_why_hosts_stay,
        a_first_check_with_four_groups_for_five_hosts,
        a_first_check_with_an_unused_trait_for_each_host,
        a_first_check_with_a_used_trait_for_each_host,
    ):
        # The sizes take turns, so that a busy moment of the machine slows both.
        runs = [(_seconds(case(400)), _seconds(case(1600))) for _ in range(5)]
        small, large = map(min, zip(*runs, strict=True))
        yield (
            f"{case.__name__.replace('_', ' ').capitalize()}, at 400 and 1,600 hosts",
            _compared(small, large, "s", 3),
        )
    check = _first_check(with_groups(5000))
    first, later = timeit.repeat(check, gc.enable, time.process_time, repeat=2, number=1)
    yield "A check of 5,000 hosts with 4,000 groups", f"{first:.2f} s at first, then {later:.2f} s"

    few, many = (min(_powering_on(hosts) for _ in range(3)) for hosts in (24, 96))
    for n, (unit, digits) in enumerate((("s", 3), ("driver calls", 0), ("journal writes", 0))):
        yield "Powering on 24 and 96 hosts", _compared(few[n], many[n], unit, digits)

    for command, wanted in (("history", Filter()), ("history --server", Filter(server="7"))):
        short, long = (_history(rows, wanted) for rows in (25_000, 100_000))
        for n, unit in enumerate(("s", "MiB at the peak")):
            title = f"`{command}`, at 25,000 and 100,000 migrations"
            yield title, _compared(short[n], long[n], unit, 3)


if __name__ == "__main__":
    logs.silence()
    table(("Work", "Growth"), growth())
