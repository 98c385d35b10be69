"""`[run] approval`: a plan waits, and only that plan runs."""

from unittest.mock import Mock

import pytest

from adapters.fake.cloud import Fault
from moacs_operator.journal.database import JournalError
from moacs_operator.operations import approval
from moacs_operator.policy.cloud.holds import Hold, Kind
from tests.support.clouds import BARE, DEFAULTS, OURS, cloud, host, server, spread
from tests.support.inbox import webhook
from tests.support.processes import inline, inline_json, quick_conf
from tests.support.rig import Rig, fill

APPROVAL = {"approval": True}


def waiting(*counts):
    rig = Rig(cloud(*spread(*counts)), BARE, run=APPROVAL)
    rig.run()
    assert rig.cloud.writes == []
    return rig, rig.journal.approvals.waiting()


def test_status_shows_the_plan_and_the_cycle_after_approval_carries_it_out(serve, tmp_path):
    served = serve(cloud(*spread(1, 3)))
    conf = quick_conf(tmp_path, "[run]\napproval = true")
    assert "No plan is waiting" in inline("approve").stdout
    for _ in range(2):
        assert "waits for `moacs approve`" in inline("run", "--once", "--no-dry-run", *conf).stdout
    assert served.cloud.writes == []
    assert "a1" in inline("status").stdout
    id_ = inline_json("status")["waiting"]["id"]
    assert "is not waiting for approval" in inline("approve", "0" * 8, status=1).stderr
    assert inline_json("approve", id_)["approved"] == id_
    assert inline_json("run", "--once", "--no-dry-run", *conf)["outcome"]["disabled"] == ["a"]
    assert inline_json("status")["waiting"] is None


def test_the_plan_that_was_read_runs_though_a_better_one_has_come():
    rig, plan = waiting(1, 5, 5)
    for id_ in ("b1", "b2", "b3", "b4"):
        rig.cloud.delete_server(id_)
    rig.run()
    assert rig.journal.approvals.waiting() == plan
    rig.journal.approvals.approve(plan.id, "ada")
    rig.run()
    assert rig.sent("migrate") == [(m.server, m.destination) for m in plan.plan.migrations]
    rig.run()
    assert rig.disabled == {"a"}
    assert not rig.journal.approvals.waiting().is_approved


@pytest.mark.parametrize("change", ["full", "late"])
def test_an_approved_plan_that_no_longer_holds_does_not_run(change):
    rig, plan = waiting(1, 3, 3)
    rig.journal.approvals.approve(plan.id, "ada")
    if change == "full":
        rig.cloud.add_server(server("new", plan.plan.migrations[0].destination, 10))
    else:
        rig.clock.sleep(25 * 3600)
    assert "no longer valid" in " ".join(rig.run().notes)
    assert rig.cloud.writes == []
    assert not rig.journal.approvals.waiting().is_approved


def test_an_approved_move_that_fails_goes_to_no_other_host():
    rig, plan = waiting(1, 7, 7)
    rig.journal.approvals.approve(plan.id, "ada")
    rig.cloud.faults["a1"] = Fault("precheck")
    rig.run()
    assert set(rig.sent("migrate")) == {("a1", plan.plan.migrations[0].destination)}


def test_an_approval_outlasts_a_pause():
    rig, plan = waiting(1, 3)
    rig.journal.approvals.approve(plan.id, "ada")
    rig.journal.hold(Hold(Kind.PAUSED))
    rig.run()
    rig.journal.release([Hold(Kind.PAUSED)])
    assert rig.run().disabled == ["a"]


@pytest.mark.parametrize("job", ["cycle", "check"])
def test_waking_never_waits(job):
    rig = Rig(cloud(*spread(2, 0), host("z", **OURS)), DEFAULTS, run=APPROVAL)
    rig.run()
    fill(rig)
    rig.run() if job == "cycle" else rig.wait(1)
    assert rig.sent("enable") == [("z",)]


def test_reject_discards_the_named_plan_and_the_history_says_who_did(serve, tmp_path, monkeypatch):
    served = serve(cloud(*spread(1, 3)))
    monkeypatch.setenv("SUDO_USER", "ada")
    once = "run", "--once", "--no-dry-run", *quick_conf(tmp_path, "[run]\napproval = true")
    assert inline_json("reject") == {"rejected": None}
    inline(*once)
    id_ = inline_json("approve")["approved"]
    assert "is not waiting for approval" in inline("reject", "0" * 8, status=1).stderr
    assert inline_json("reject", id_) == {"rejected": id_}
    assert inline_json("status")["waiting"] is None
    inline(*once)
    assert served.cloud.writes == []
    events = [(e["kind"], e["subject"] == id_, e["user"]) for e in inline_json("history")["events"]]
    assert events[2:] == [("reject", True, "ada"), ("plan.waiting", False, "")]


def test_a_plan_that_is_rejected_while_the_cycle_verifies_it_does_not_run(monkeypatch):
    rig, plan = waiting(1, 3)
    approval.approve(rig.journal, plan.id, "ada")
    monkeypatch.setattr(
        approval, "_why_stale", lambda *_: approval.reject(rig.journal, plan.id, "bob") and None
    )
    assert (rig.run().status, rig.cloud.writes) == ("stopped", [])


def test_a_single_run_announces_its_plan_once(serve, tmp_path):
    serve(cloud(*spread(1, 3)))
    with webhook() as hook:
        text = f"[run]\napproval = true\n[notify]\nwebhook = http://{hook.address}/"
        for _ in range(2):
            inline("run", "--once", "--no-dry-run", *quick_conf(tmp_path, text))
    assert [(each["kind"], each["cloud"]) for each in hook.got] == [("plan.waiting", "fake")]


@pytest.mark.parametrize("write", ["set_latest", "set_target"])
def test_an_approved_plan_runs_even_if_it_cannot_be_stored_for_display(monkeypatch, write):
    rig, plan = waiting(1, 3)
    approval.approve(rig.journal, plan.id, "ada")
    monkeypatch.setattr(rig.journal.plans, write, Mock(side_effect=JournalError()))
    assert (rig.run().status, rig.disabled) == ("done", {"a"})
