"""Keep hosts enabled in two failure domains of each neighborhood that has servers."""

from adapters.snapshot import Host
from moacs_operator.policy.cloud.failure_domains import Division
from moacs_operator.policy.cloud.holds import ALARMS, Kind
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.goals.draft import Draft
from moacs_operator.policy.reserve.disabled import is_sound, wakeable
from moacs_operator.policy.reserve.preference import waste
from moacs_operator.policy.rules.reason import Code, Reason

_FEWEST = 2


def keep_several(draft: Draft) -> None:
    cloud = draft.cloud
    for division in cloud.failure_domains:
        for pool in cloud.neighborhoods.pools.values():
            if len({division[host.name] for host in pool}) > 1 and any(
                cloud.residents[host.name] for host in pool
            ):
                _keep(draft, division, [draft.state.hosts[host.name] for host in pool])


def _is_on_its_way(cloud: CloudView, host: Host) -> bool:
    kinds = {hold.kind for hold in cloud.holds.on(host.name)}
    was_called = bool(kinds & {Kind.WOKEN, Kind.HOST_COOLDOWN})
    return host.disabled_by_us and was_called and kinds.isdisjoint(ALARMS)


def _keep(draft: Draft, division: Division, hosts: list[Host]) -> None:
    """Choose the hosts that a plan would keep anyway, so that the choice costs little and lasts."""
    cloud, candidates, rules = draft.cloud, draft.candidates, draft.rules

    def order(host: Host) -> tuple[object, ...]:
        servers = cloud.residents[host.name]
        stays = candidates.must_stay(host) or candidates.pins(host.name)
        return not stays, waste(cloud, host), -len(servers), host.name

    chosen: dict[str, Host] = {}
    for host in sorted((host for host in hosts if not rules.closed(host)), key=order):
        if len(chosen) < _FEWEST:
            chosen.setdefault(division[host.name], host)
    if len(chosen) == _FEWEST:
        text = "this host stays enabled, so that hosts are enabled in two failure domains"
        for host in chosen.values():
            candidates.keep(host.name, Reason(Code.FAILURE_DOMAIN, text))
        return
    if any(_is_on_its_way(cloud, host) for host in hosts):
        return
    others = (h for h in hosts if division[h.name] not in chosen and is_sound(cloud, h))
    for host in wakeable(rules, others)[:1] if chosen else ():
        draft.add_wake(host.name, why := "all enabled hosts are in one failure domain")
        draft.notes.append(f"{why.capitalize()}, so the plan enables {host.name}.")
