"""Which hosts a roll takes next. The hosts of one wave are out of service at the same time."""

from collections.abc import Collection, Iterable, Sequence

from adapters.snapshot import DRAINED_REASON, Host
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.maintenance.blockers import explain, why_cannot_leave
from moacs_operator.policy.maintenance.drain import Drain, decide_drain
from moacs_operator.policy.problem.candidates import Candidates
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.state import CloudState

ROLLING = "`moacs roll` has not finished with this host"  # stored in Nova, so it must not change
SKIP_BLOCKED = "To leave the blocked hosts out of the roll, add `--partial`."
_MOST_REFUSED = 5  # hosts that may fail to join a wave, since each try costs a plan


def is_rolling(disabled_reason: str | None) -> bool:
    return disabled_reason == f"{DRAINED_REASON} {ROLLING}"


def in_order(cloud: CloudView, hosts: Iterable[str]) -> list[str]:
    """Hosts that the roll has begun, then empty hosts, which give the others a place to go.

    Newer CPUs come next. Their servers can go nowhere else, and other servers would fill them.
    """
    platform = Rules(cloud).platform

    def order(name: str) -> tuple[object, ...]:
        host = cloud.hosts[name]
        is_begun = is_rolling(host.disabled_reason)
        servers = len(cloud.residents[name])
        features = len(platform.of_source(host).cpu_features)
        return not is_begun, servers > 0, -features, servers, host.enabled, -host.memory_mb

    return sorted(hosts, key=order)


def why_blocked(rules: Rules, hosts: Iterable[str]) -> dict[str, list[str]]:
    """By host, what prevents its turn, however much capacity is free.

    A server that is only busy does not count, and neither does an allocation, which may belong to
    a running migration. The drain of the host meets these if they last.
    """
    cloud, hosts = rules.cloud, list(hosts)
    state, found = CloudState(rules.with_options(draining=frozenset(hosts))), {}
    for name in hosts:
        if not (host := cloud.hosts.get(name)):
            found[name] = [f"moacs cannot read host {name} from the cloud. Check its cell."]
        elif why := _why_not_host(state.rules, host):
            found[name] = [f"{why}."]
        else:
            servers = cloud.residents[name]
            stuck = {s.id: cause for s in servers if (cause := why_cannot_leave(state, s))}
            lasting = {id_: cause for id_, cause in stuck.items() if not cause.code.retryable}
            found[name] = explain(cloud, lasting)
    return {name: lines for name, lines in found.items() if lines}


def _why_not_host(rules: Rules, host: Host) -> str | None:
    if why := rules.why_protected(host, to_drain=True):
        return f"{why.text}. Leave it out of the roll"
    if host.name.startswith("-"):
        return f"The command would take the name {host.name} for an option. Rename the host"
    can_start = host.disabled_by_us and rules.cloud.config.power.driver != "none"
    if host.forced_down or not (host.up or can_start or is_rolling(host.disabled_reason)):
        return f"nova-compute on {host.name} is down. Start the host, or leave it out of the roll"
    why = rules.off_limits(host.woken())
    return f"{why.text}. {why.remedy or 'Leave it out of the roll'}" if why else None


def grow(first: Drain, others: Sequence[str], at_once: int) -> Drain:
    """Add hosts to a wave of one, if the reserve and kept room stay, and no server moves twice."""
    wave, refused, rules = first, 0, first.after.rules
    if at_once == 1 or not others:
        return wave
    before = Candidates(rules.without_drain())
    kept = {hold.subject for hold in rules.cloud.holds.of_kind(Kind.KEPT_ROOM)}
    for name in others:
        options = wave.after.rules.options
        if len(options.draining) == at_once or refused == _MOST_REFUSED:
            break
        if rules.cloud.hosts[name].leaked:  # its own turn reports that, if it lasts
            continue
        # Such hosts may be all the gateways, or hold all copies of a disk.
        if _serves_others(rules, [name]) and _serves_others(rules, options.draining):
            continue
        more = {
            "draining": options.draining | {name},
            "drained_later": options.drained_later - {name},
        }
        larger = decide_drain(rules.with_options(**more), may_move_aside=False)
        pool_of = rules.cloud.neighborhoods.pool_of
        busy = {pool_of[move.source] for move in wave.plan.migrations}
        # In each neighborhood, the servers of the first host may have nowhere else to go.
        later = options.drained_later - {name}
        is_wasteful = pool_of[name] in busy and _into(larger, later) > _into(
            wave, options.drained_later
        )
        takes_room = name in kept or _into(larger, kept) > _into(wave, kept)
        if larger.blocked or is_wasteful or takes_room or not keeps_reserve(before, larger, [name]):
            refused += 1
        else:
            wave = larger
    return wave


def _serves_others(rules: Rules, hosts: Iterable[str]) -> bool:
    return any(rules.stays_on(rules.cloud.hosts[name]) for name in hosts)


def _into(drain: Drain, hosts: Collection[str]) -> int:
    return sum(move.destination in hosts for move in drain.plan.migrations)


def keeps_reserve(before: Candidates, drain: Drain, hosts: Collection[str]) -> bool:
    """For the reserves of these hosts. A gap that is missing `before` the drain does not count."""
    for name in {before.cloud.reserves.of[host] for host in hosts}:
        reserve = before.reserves[name]
        room, lacked = reserve.room(drain.after), reserve.missing(reserve.room(before.state))
        if reserve.is_on and not reserve.is_whole(room, but_for=lacked):
            return False
    return True
