"""A weigher and a filter for nova-scheduler. See docs/how-to/scheduler-plugin.md.

This runs inside nova-scheduler, whose dependencies are pinned, so it imports only Nova, oslo and
the standard library. An error in it must never fail the creation of a server. It supports Python
3.6, on which Stein to Ussuri often run.
"""

import logging
from typing import Any

from nova.scheduler import filters, weights
from oslo_config import cfg

LOG = logging.getLogger(__name__)

# The same names as in adapters/snapshot.py, which cannot be imported here.
DRAINING, HOT = "moacs-draining", "moacs-hot"
_DEFAULT_MULTIPLIER = 20.0

cfg.CONF.register_opt(
    cfg.FloatOpt(
        "weight_multiplier",
        default=_DEFAULT_MULTIPLIER,
        help=(
            "How strongly the scheduler prefers fuller hosts for new servers. The default is high "
            "enough to override Nova's weighers that spread servers. 0 turns the weigher off."
        ),
    ),
    group="moacs",
)


def _marks(host: Any) -> "set[str]":
    return {aggregate.name for aggregate in host.aggregates} & {DRAINING, HOT}


def _fill(host: Any, request: Any) -> float:
    """η of the paper's equation 8: how full the host would be with the new server."""
    cpu = (host.vcpus_used + request.vcpus) / max(host.vcpus_total * host.cpu_allocation_ratio, 1)
    used_mb = host.total_usable_ram_mb - host.free_ram_mb + request.memory_mb
    return float(cpu + used_mb / max(host.total_usable_ram_mb * host.ram_allocation_ratio, 1)) / 2


def _soft_group_merit(host: Any, request: Any) -> int:
    group = request.instance_group if "instance_group" in request else None
    sign = {"soft-affinity": 1, "soft-anti-affinity": -1}.get(group.policy, 0) if group else 0
    return sign * len(set(host.instances) & set(group.members)) if group and sign else 0


def _would_strand_devices(host: Any, request: Any) -> bool:
    """Nova's PCI weigher prevents this, but this weigher overrides it."""
    wanted = "pci_requests" in request and request.pci_requests and request.pci_requests.requests
    return not wanted and any(pool["count"] for pool in getattr(host.pci_stats, "pools", ()))


class PackingWeigher(weights.BaseHostWeigher):  # type: ignore[misc]
    """Prefers the fullest host that suits a soft group and is not in a moacs aggregate."""

    minval, maxval = 0.0, 1.0

    def weight_multiplier(self, host_state: Any) -> float:
        try:
            return float(cfg.CONF.moacs.weight_multiplier)
        except Exception:
            LOG.exception("[moacs] weight_multiplier is not a number, so the default is used")
            return _DEFAULT_MULTIPLIER

    def weigh_objects(self, weighed_obj_list: "list[Any]", weight_properties: Any) -> "list[float]":
        try:
            return self._rank([weighed.obj for weighed in weighed_obj_list], weight_properties)
        except Exception:
            LOG.exception("moacs could not weigh the hosts, so only the other weighers apply")
            return [0.0] * len(weighed_obj_list)

    def _rank(self, hosts: "list[Any]", request: Any) -> "list[float]":
        """Uses the rank of η, because the spreading weighers would override a small difference."""
        tiers = [
            (
                _soft_group_merit(host, request),
                DRAINING not in _marks(host),
                HOT not in _marks(host),
                not _would_strand_devices(host, request),
            )
            for host in hosts
        ]
        top = max(tiers)
        fills = {i: _fill(host, request) for i, host in enumerate(hosts) if tiers[i] == top}
        rank = {fill: place for place, fill in enumerate(sorted(set(fills.values()), reverse=True))}
        return [0.3 + 0.7 / (1 + rank[fills[i]]) if i in fills else 0.0 for i in range(len(hosts))]

    def _weigh_object(self, host_state: Any, weight_properties: Any) -> float:
        """Nova's base class requires this method. `weigh_objects` never calls it."""
        return 0.0


class MarkedHostFilter(filters.BaseHostFilter):  # type: ignore[misc]
    """Rejects hosts in moacs-draining or moacs-hot, unless the request names the host."""

    RUN_ON_REBUILD = False

    def host_passes(self, host_state: Any, spec_obj: Any) -> bool:
        try:
            named = "requested_destination" in spec_obj and spec_obj.requested_destination
            # A rollback names its destination, and must be able to return to it.
            return bool(named and "host" in named and named.host) or not _marks(host_state)
        except Exception:
            LOG.exception("moacs could not check a host, so the host passes this filter")
            return True
