"""The buttons. A GET asks for confirmation, and the POST calls the same function as the API."""

import hashlib

from flask import Response
from msgspec import Struct

from moacs_operator.journal.event_kinds import EventKind
from moacs_operator.journal.history import Filter, Notice, read_events
from moacs_operator.operations import approval, control
from moacs_operator.operations.status import read_status
from moacs_operator.policy.cloud.holds import Hold, Kind
from moacs_operator.report.summary import headline
from moacs_operator.web import api
from moacs_operator.web.pages.frame import go, here, link, page
from moacs_operator.web.pages.hosts import require_host
from moacs_operator.web.route import Call, Name, Nothing, Text

_CHANGED = "Nothing was changed, because the situation changed while you were reading."


class Confirmed(Struct, frozen=True):
    seen: Text  # the digest of what the question showed, since a yes applies only to that
    name: Text = ""


class Named(Struct, frozen=True):
    name: Name


class DrainForm(Named, frozen=True):
    reason: Text = ""
    stopped: bool = False
    numa: bool = False
    locked: bool = False
    urgent: bool = False
    partial: bool = False

    def order(self, call: Call) -> api.Drain:
        require_host(call, self.name)  # or the name could match other hosts as a pattern
        return api.Drain(
            hosts=(self.name,),
            reason=self.reason,
            partial=self.partial,
            urgent=self.urgent,
            also_move=tuple(k for k in api.MOVABLE if getattr(self, k)),
        )


def pause(call: Call, _: Nothing) -> Response:
    api.pause(call, api.Pause())
    return go(here(), control.PAUSED)


def ask_resume(call: Call, _: Nothing) -> Response:
    if not call.backend.journal.holds(Kind.PAUSED).all:
        return go("", "moacs is not paused.")
    pause = _last_pause(call)
    return page(call, "ask_resume", pauser=pause, seen=_digest(pause))


def resume(call: Call, given: Confirmed) -> Response:
    if given.seen != _digest(_last_pause(call)):
        return go("resume", _CHANGED)
    api.resume(call, Nothing())
    return go("", "You ended the pause.")


def ask_approve(call: Call, named: api.Id) -> Response:
    waiting = approval.named_plan(call.backend.journal, named.id)
    assert waiting
    return page(
        call, "ask_approve", waiting=waiting, headline=headline(waiting.plan, call.backend.config)
    )


def approve(call: Call, named: api.Id) -> Response:
    api.approve(call, named)
    return go("", approval.APPROVED.format(named.id))


def reject(call: Call, named: api.Id) -> Response:
    api.reject(call, named)
    return go("plan", approval.REJECTED.format(named.id))


def ask_clear(call: Call, named: Named) -> Response:
    if not (holds := control.clearable(call.backend.journal, [named.name])):
        return go("", "This alarm has ended already.")
    return page(call, "ask_clear", name=named.name, holds=holds, seen=_digest_of_holds(holds))


def clear(call: Call, given: Confirmed) -> Response:
    if given.seen != _digest_of_holds(control.clearable(call.backend.journal, [given.name])):
        return go(link("clear", name=given.name), _CHANGED)
    api.clear(call, api.Clear(given.name))
    return go("", "You cleared the alarm.")


def preview(call: Call, form: DrainForm) -> Response:
    cycle = call.backend.preview(form.order(call).request(call))
    return page(call, "ask_drain", form=form, plan=cycle.plan, outcome=cycle.outcome)


def drain(call: Call, form: DrainForm) -> Response:
    return go(link("request", id=api.drain(call, form.order(call)).id))


def ask_wake(call: Call, named: Named) -> Response:
    require_host(call, named.name)
    return page(call, "ask_wake", host=call.backend.sight.cloud.hosts[named.name])


def wake(call: Call, named: Named) -> Response:
    require_host(call, named.name)
    return go(link("request", id=api.wake(call, api.Wake((named.name,))).id))


def request(call: Call, named: api.Id) -> Response:
    receipt = api.receipt(call, named)
    progress = read_status(call.backend.journal).progress
    is_own = receipt.state == "running" and progress and progress.mode == receipt.action
    return page(call, "request", receipt=receipt, progress=progress if is_own else None)


def _last_pause(call: Call) -> Notice | None:
    pauses = read_events(call.backend.journal, [EventKind.PAUSE], Filter(limit=1))
    return pauses[0] if pauses else None


def _digest_of_holds(holds: list[Hold]) -> str:
    return _digest(sorted((hold.kind, hold.subject, hold.other) for hold in holds))


def _digest(shown: object) -> str:
    return hashlib.sha256(repr(shown).encode()).hexdigest()[:16]
