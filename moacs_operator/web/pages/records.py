"""The plan, the history and the savings."""

import math
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated

from flask import Response
from msgspec import Meta, Struct

from moacs_operator.journal.history import History, HostChange, Migration, Notice
from moacs_operator.operations.latest_plan import shown_plan
from moacs_operator.operations.savings import savings
from moacs_operator.operations.search import MOST_SUGGESTIONS, search
from moacs_operator.operations.times import DAY
from moacs_operator.policy.advice.before_and_after import Picture, before_and_after
from moacs_operator.report.chart import chart_of
from moacs_operator.report.summary import headline, particulars, sentences
from moacs_operator.web.pages.frame import page
from moacs_operator.web.pages.host_map import natural
from moacs_operator.web.pages.paging import ROWS, Number, paged
from moacs_operator.web.route import Call, Text

_MOST_HOSTS_IN_A_PICTURE = 400
_MOST_SERVERS_NAMED = 5


@dataclass(frozen=True)
class Entry:
    kind: str  # the list of the history that it comes from
    row: Migration | HostChange | Notice


class PlanView(Struct, frozen=True):
    q: Text = ""
    page: Number = 1
    whole: bool = False


class Search(Struct, frozen=True):
    q: Text = ""
    until: Annotated[int, Meta(ge=0, le=2**40)] = 0
    skip: Annotated[int, Meta(ge=0, le=10_000)] = 0  # rows of the last second that were shown


class SavingsView(Struct, frozen=True):
    days: Annotated[int, Meta(ge=0, le=366)] = 30  # 0 is since the beginning
    page: Number = 1


def plan(call: Call, wanted: PlanView) -> Response:
    backend = call.backend
    if not (shown := shown_plan(backend.journal)):
        return page(call, "plan", shown=None, wanted=wanted)
    planned, sight, words = shown.plan, backend.seen.sight, wanted.q.casefold().split()
    whole = shown.picture or (before_and_after(sight.cloud, planned) if sight else {})
    picture = whole if wanted.whole else _most_changed(whole)
    moves = [
        move
        for move in planned.migrations
        if all(
            word in f"{move.name} {move.server} {move.source} {move.destination}".casefold()
            for word in words
        )
    ]
    return page(
        call,
        "plan",
        shown=shown,
        headline=headline(planned, backend.config),
        particulars=particulars(planned),
        picture=picture,
        left_out=len(whole) - len(picture),
        wanted=wanted,
        listed=paged(moves, wanted.page),
    )


def history(call: Call, wanted: Search) -> Response:
    backend, text = call.backend, wanted.q.strip()
    found = search(backend.journal, text, wanted.until or math.inf, wanted.skip + ROWS + 1)
    entries, older = entries_of(found.history), None
    if len(entries) > (end := wanted.skip + ROWS):
        second = entries[end].row.time
        older = {
            "until": int(datetime.fromisoformat(second).timestamp()) + 1,
            "skip": sum(entry.row.time == second for entry in entries[:end]),
        }
    sight = backend.seen.sight
    present = sight.cloud.full_snapshot.servers if sight and text else ()
    is_about_servers = found.kind == "server" and not wanted.until
    latest = {move.server: move for move in found.history.migrations} if is_about_servers else {}
    part, similar = text.casefold(), []
    if text and not found.kind:
        names = (*(sight.hosts if sight else ()), *(server.name for server in present))
        alike = {name for name in names if part in name.casefold()}.union(found.similar)
        similar = sorted(alike - {text})[:MOST_SUGGESTIONS]
    return page(
        call,
        "history",
        text=text,
        similar=similar,
        entries=entries[wanted.skip : end],
        older=older,
        is_older=bool(wanted.until),
        answers=list(latest.values())[-_MOST_SERVERS_NAMED:],
        servers=[s for s in present if text in (s.id, s.name)][:_MOST_SERVERS_NAMED],
    )


def saved(call: Call, wanted: SavingsView) -> Response:
    backend = call.backend
    journal, now = backend.journal, backend.now()
    found = savings(journal, backend.config.power, now - wanted.days * DAY if wanted.days else 0)
    return page(
        call,
        "savings_view",
        wanted=wanted,
        saved=found,
        lines=sentences(found),
        chart=chart_of(journal.energy.hours(found.since, found.until)),
        listed=paged(sorted(found.hosts, key=lambda host: -host.hours_disabled), wanted.page),
    )


def entries_of(found: History) -> list[Entry]:
    """One list, with the newest first."""
    entries = [
        *(Entry("event", row) for row in found.events),
        *(Entry("migration", row) for row in found.migrations),
        *(Entry("host", row) for row in found.hosts),
    ]
    return sorted(entries, key=lambda entry: entry.row.time)[::-1]


def _most_changed(picture: Picture) -> Picture:
    """A small cloud is shown whole."""
    changes = {name: sum(h.before != h.after for h in hosts) for name, hosts in picture.items()}
    is_large = sum(map(len, picture.values())) > _MOST_HOSTS_IN_A_PICTURE
    names, hosts = list[str](), 0
    for name in sorted(picture, key=lambda name: -changes[name]):
        if is_large and (hosts >= _MOST_HOSTS_IN_A_PICTURE or (names and not changes[name])):
            break
        names.append(name)
        hosts += len(picture[name])
    return {name: picture[name] for name in sorted(names, key=natural)}
