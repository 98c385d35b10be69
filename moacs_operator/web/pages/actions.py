"""The buttons. A GET asks for confirmation, and the POST calls the same function as the API."""

from flask import Response
from msgspec import Struct

from adapters.errors import MoacsError
from moacs_operator.journal.event_kinds import EventKind
from moacs_operator.journal.history import Filter, read_events
from moacs_operator.operations import approval, control
from moacs_operator.operations.status import read_status
from moacs_operator.report.summary import headline
from moacs_operator.web import api
from moacs_operator.web.pages.frame import go, here, link, page
from moacs_operator.web.pages.hosts import require_host
from moacs_operator.web.route import Call, Name, Nothing, Text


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
    pauses = read_events(call.backend.journal, [EventKind.PAUSE], Filter(limit=1))
    return page(call, "ask_resume", pauser=pauses[0] if pauses else None)


def resume(call: Call, _: Nothing) -> Response:
    api.resume(call, Nothing())
    return go("", "The pause has ended.")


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
        raise MoacsError("This alarm has ended already.")
    return page(call, "ask_clear", name=named.name, holds=holds)


def clear(call: Call, named: Named) -> Response:
    api.clear(call, api.Clear(named.name))
    return go("", "The alarm is cleared.")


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
