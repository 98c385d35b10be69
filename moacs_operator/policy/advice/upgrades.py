"""Hosts that moacs disabled, and that may have missed an upgrade.

No API shows a host's release. But a new release brings a newer hypervisor, or new COMPUTE_ traits.
"""

from adapters.cloud import DISABLED_TRAIT, REPORT_TRAIT
from adapters.text import some
from moacs_operator.policy.cloud.view import CloudView


def behind(cloud: CloudView) -> list[str]:
    """The disabled hosts that are older than all enabled hosts in their neighborhood."""
    found = []
    for hosts in cloud.neighborhoods.pools.values():
        ours = [host for host in hosts if host.disabled_by_us]
        in_use = [host for host in hosts if host.enabled and host.up]
        if not (ours and in_use):
            continue
        version = min(host.hypervisor_version for host in in_use)
        common = set.intersection(*(set(host.traits) for host in in_use))
        traits = {t for t in common if t.startswith("COMPUTE_")} - {DISABLED_TRAIT, REPORT_TRAIT}
        found += [
            host.name
            for host in ours
            if 0 < host.hypervisor_version < version or not traits.issubset(host.traits)
        ]
    return found


def behind_notes(cloud: CloudView) -> list[str]:
    if not (hosts := behind(cloud)):
        return []
    return [
        f"{some(hosts, 5)}, which moacs disabled, may have missed an upgrade. The enabled hosts "
        "have a newer hypervisor or newer traits. Run `moacs restore`, and then upgrade the hosts "
        "that were disabled."
    ]
