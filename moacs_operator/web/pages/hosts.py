"""The map of hosts, one host, and the capacity."""

from typing import Annotated

from flask import Response
from msgspec import Meta, Struct
from werkzeug.exceptions import NotFound

from adapters.errors import InputError
from moacs_operator.execution.states import HostState
from moacs_operator.journal.history import Filter, read_history
from moacs_operator.operations.times import DAY
from moacs_operator.policy.capacity.usage import UNITS
from moacs_operator.policy.cloud.holds import ALARMS
from moacs_operator.report.chart import chart_of
from moacs_operator.web.pages import host_map
from moacs_operator.web.pages.frame import page
from moacs_operator.web.pages.overview import alarms_of
from moacs_operator.web.pages.paging import Number, paged
from moacs_operator.web.pages.records import entries_of
from moacs_operator.web.route import Call, Name, Text

_MOST_LARGE_TILES = 100
_RECENT = 15


class Selection(Struct, frozen=True):
    q: Text = ""
    look: Text = ""
    neighborhood: Annotated[str, Meta(max_length=5000)] = ""
    page: Number = 1


class OneHost(Struct, frozen=True):
    name: Name
    page: Number = 1


class CapacityView(Struct, frozen=True):
    days: Annotated[int, Meta(ge=1, le=366)] = 7
    flavor: Text = ""
    page: Number = 1


def hosts(call: Call, wanted: Selection) -> Response:
    sight, text = call.backend.sight, wanted.q.strip().casefold()

    def is_wanted(tile: host_map.Tile) -> bool:
        host = tile.host
        names = host.name, host.zone or "", *sight.cloud.hosts[host.name].aggregates
        is_there = wanted.neighborhood in ("", host.neighborhood)
        return is_there and any(text in name.casefold() for name in names)

    named = list(filter(is_wanted, host_map.tiles_of(sight)))
    tiles = [tile for tile in named if wanted.look in ("", tile.look)]
    return page(
        call,
        "hosts",
        wanted=wanted,
        legend=host_map.legend(named),
        zones=host_map.by_zone(tiles),
        is_dense=len(tiles) > _MOST_LARGE_TILES,
        listed=paged(tiles, wanted.page),
    )


def host(call: Call, wanted: OneHost) -> Response:
    journal, sight, name = call.backend.journal, call.backend.sight, wanted.name
    require_host(call, name)
    (tile,), cloud = host_map.tiles_of(sight, [sight.hosts[name]]), sight.cloud
    latest = journal.plans.latest()
    found = ((server, sight.state.why_not_movable(server)) for server in cloud.residents[name])
    servers = [(server, why.text if why else "") for server, why in found]
    servers += [(server, "it belongs to this host") for server in cloud.host_servers[name]]
    listed = sorted(servers, key=lambda each: (not each[1], each[0].name))
    # The plan's reasons are about the host as it was then.
    planned = latest.hosts.get(name) if tile.state == HostState.IN_USE else None
    return page(
        call,
        "host",
        tile=tile,
        host=cloud.hosts[name],
        energy=cloud.energy.of[name],
        planned=planned if planned and planned.fate != "asleep" else None,
        planned_at=latest.judged,
        can_wake=cloud.hosts[name].disabled_by_us or cloud.hosts[name].is_drained,
        alarms=alarms_of(tuple(h for h in journal.holds(*ALARMS).all if h.subject == name)),
        listed=paged(listed, wanted.page),
        recent=entries_of(read_history(journal, Filter(host=name, limit=_RECENT)))[:_RECENT],
    )


def capacity(call: Call, wanted: CapacityView) -> Response:
    backend, fitting, mistake = call.backend, None, None
    journal, now = backend.journal, backend.now()
    if wanted.flavor.strip():
        try:
            fitting = backend.sight.capacity_for(wanted.flavor)
        except InputError as error:
            mistake = str(error)
    reserves = sorted(journal.demand.reserves().sizes, key=lambda each: -each.hosts)
    return page(
        call,
        "capacity",
        wanted=wanted,
        chart=chart_of(journal.energy.hours(now - wanted.days * DAY, now)),
        capacity=backend.sight.capacity,
        units=UNITS,
        fitting=fitting,
        mistake=mistake,
        reserves=paged(reserves, wanted.page),
    )


def require_host(call: Call, name: str) -> None:
    if name not in call.backend.sight.hosts:
        raise NotFound("moacs knows no host with this name. It may have been removed from Nova.")
