"""`moacs roll --dry-run`: plan each wave on the cloud that the earlier waves would leave."""

from msgspec import Struct
from msgspec.structs import replace

from adapters.snapshot import Snapshot, Use
from adapters.text import count, some, utc
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.migration.precheck import as_planned
from moacs_operator.execution.outcome import Outcome
from moacs_operator.journal.requests import UNPATCHED_STEPS, Request, Rolling, Step
from moacs_operator.operations.requests.drain_plan import options_of
from moacs_operator.operations.requests.roll_record import continued
from moacs_operator.plan import Move
from moacs_operator.policy.cloud.holds import why_held
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.maintenance.advice import blockers_of, notes_on
from moacs_operator.policy.maintenance.drain import Drain, decide_drain
from moacs_operator.policy.maintenance.duration import migration_seconds
from moacs_operator.policy.maintenance.waves import (
    grow,
    in_order,
    is_rolling,
    keeps_reserve,
    why_blocked,
)
from moacs_operator.policy.problem.candidates import Candidates
from moacs_operator.policy.rules.rulebook import Rules

_ASSUMED_BOOT_SECONDS, _HEALTH_SECONDS = 600, 30
_UNMEASURED = dict.fromkeys(Use.__struct_fields__)


class Wave(Struct, frozen=True, kw_only=True):
    hosts: tuple[str, ...]
    migrations: int
    # Only in a dry run:
    power_on: tuple[str, ...] = ()  # these hosts of the wave are off
    wake: tuple[str, ...] = ()  # other hosts, which are enabled for their capacity
    seconds: int | None = None  # without the time of the command


class RollReport(Struct, kw_only=True):
    outcome: Outcome
    hosts: dict[str, Step] = {}
    waves: list[Wave] = []
    blocked: dict[str, list[str]] = {}
    # Only in a dry run:
    migrations: list[Move] = []
    seconds: int | None = None


def notes_on_start(rolling: Rolling) -> list[str]:
    if not (done := [host for host, step in rolling.steps.items() if step == Step.DONE]):
        return []
    return [
        f"This continues the roll of {utc(rolling.began)}, and skips {count(len(done), 'host')} "
        f"that it has finished: {some(done, 5)}. To take all hosts again, add `--restart`."
    ]


def preview_roll(
    context: ReadContext, snapshot: Snapshot, request: Request, *, at_once: int, restart: bool
) -> RollReport:
    rolling, holds = continued(context, request, restart=restart), context.journal.holds()
    outcome = Outcome(status="dry-run", notes=notes_on_start(rolling))
    report = RollReport(outcome=outcome, hosts=rolling.steps)
    if why := why_held(holds):
        outcome.notes.append(f"A real roll would be refused now: {why}.")
    snapshot, boots = context.observe(as_planned(snapshot, ())), context.demand.boot_seconds()
    unfinished = [h for h, step in rolling.steps.items() if step in UNPATCHED_STEPS]
    snapshot = _back_in_service(
        snapshot, {h for h, s in rolling.steps.items() if s == Step.RETURNING}
    )
    cloud = context.foresee(CloudView(snapshot, context.config, holds))
    report.blocked = why_blocked(Rules(cloud, options_of(replace(request, hosts=()))), unfinished)
    short = []

    def stop() -> bool:
        return not context.control.keep_going()

    while left := in_order(cloud, (host for host in unfinished if host not in report.blocked)):
        context.control.reading("Planning", len(request.hosts) - len(left), len(request.hosts))
        later = tuple(host for host in unfinished if host != left[0])
        rules = Rules(cloud, options_of(replace(request, hosts=(left[0],), later=later)))
        if lines := blockers_of(first := decide_drain(rules, stop), stop):
            report.blocked[left[0]] = lines
            continue
        drain = grow(first, left[1:], at_once)
        wave = _wave_of(drain, boots)
        report.waves.append(wave)
        report.migrations += (replace(move, waits_for=None) for move in drain.plan.migrations)
        outcome.notes += [note for note in notes_on(drain) if note not in outcome.notes]
        if context.config.reserve.is_on and not _keeps_reserve(first):
            short.append(left[0])
        unfinished = [host for host in unfinished if host not in wave.hosts]
        cloud = CloudView(_after(drain), context.config, holds).with_outlook(cloud.outlook)
    if short:
        outcome.notes.append(
            f"While {some(short, 3)} is out of service, less than the reserve is free. The roll "
            "then takes no other host of that reserve."
        )
    for line in (line for lines in report.blocked.values() for line in lines):
        outcome.fail(line)
    report.seconds = sum(wave.seconds or 0 for wave in report.waves)
    return report


def _keeps_reserve(drain: Drain) -> bool:
    rules = drain.after.rules
    return keeps_reserve(Candidates(rules.without_drain()), drain, rules.options.draining)


def _wave_of(drain: Drain, boots: dict[str, float]) -> Wave:
    cloud, plan = drain.after.cloud, drain.plan
    hosts = tuple(sorted(drain.after.rules.options.draining))

    def boot_seconds(names: tuple[str, ...]) -> float:
        off = (name for name in names if not cloud.hosts[name].up)
        return max((boots.get(name, _ASSUMED_BOOT_SECONDS) for name in off), default=0)

    seconds = boot_seconds(plan.wake) + migration_seconds(plan.migrations, cloud.config)
    seconds += boot_seconds(hosts) + _HEALTH_SECONDS + cloud.config.reserve.confirm_seconds / 2
    return Wave(
        hosts=hosts,
        migrations=len(plan.migrations),
        power_on=tuple(name for name in hosts if not cloud.hosts[name].up),
        wake=plan.wake,
        seconds=round(seconds),
    )


def _after(drain: Drain) -> Snapshot:
    """The measurement of a host is dropped if it includes servers that have left."""
    snapshot, moves = drain.after.cloud.full_snapshot, drain.plan.migrations
    ends, sources = {m.server: m.destination for m in moves}, {m.source for m in moves}
    servers = (replace(s, host=ends[s.id]) if s.id in ends else s for s in snapshot.servers)
    hosts = (replace(h, **_UNMEASURED) if h.name in sources else h for h in snapshot.hosts)
    moved = replace(snapshot, servers=tuple(servers), hosts=tuple(hosts))
    return _back_in_service(moved, {*drain.after.rules.options.draining, *drain.plan.wake})


def _back_in_service(snapshot: Snapshot, names: set[str]) -> Snapshot:
    hosts = (
        h.woken() if h.name in names and (h.disabled_by_us or is_rolling(h.disabled_reason)) else h
        for h in snapshot.hosts
    )
    return replace(snapshot, hosts=tuple(hosts))
