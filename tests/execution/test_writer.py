"""The writer itself refuses to write when it must not, whoever calls it."""

from concurrent.futures import Future

import pytest

from adapters.errors import Forbidden, Refused, Unavailable, Unclear
from adapters.snapshot import DRAINED_REASON
from moacs_operator.execution.writer import Halted
from moacs_operator.journal.database import JournalError
from moacs_operator.journal.store import HostRecord, Intent
from moacs_operator.policy.cloud.holds import Hold, Kind
from moacs_operator.runtime.lock import LockError
from tests.support.clouds import OURS, THEIRS, cloud, host, spread
from tests.support.logs import logged
from tests.support.rig import Rig

REASON = OURS["disabled_reason"]
OFF = HostRecord("ours", "stopping", 5.0)


def intent(purpose="drain"):
    moving = {"server": "a1", "name": "a1", "source": "a", "destination": "b"}
    return Intent(cycle="c", purpose=purpose, after_record=0, started=0, deadline=9, **moving)


TAKING = {
    "migrate": lambda writer: writer.migrate(intent()),
    "disable": lambda writer: writer.disable("b", REASON),
    "power off": lambda writer: writer.power_off(OFF),
}
GIVING = {
    "enable": lambda writer: writer.enable("ours", "needed"),
    "power on": lambda writer: writer.power_on("ours"),
    "unmark": lambda writer: writer.set_mark("b", "hot", on=False),
}
OTHERS = {
    "mark": lambda writer: writer.set_mark("b", "hot", on=True),
    "abort": lambda writer: writer.end_copy("a1", 1, force=False),
}
WRITES = TAKING | GIVING | OTHERS


def rigged(**sections):
    snapshot = cloud(*spread(1, 0), host("ours", **OURS), host("theirs", **THEIRS))
    return Rig(snapshot, **{"power": {"driver": "ironic"}} | sections)


def halted_by(what):
    rig = rigged(run={"windows": ("03:00-03:01",)} if what == "windows" else {})
    if what == "stop":
        rig.control.stop_reason = "told to stop"
    elif what != "windows":
        rig.journal.hold(Hold(Kind(what)))
    return rig


def actions(rig):
    return [(a["action"], a["subject"], a["detail"]) for a in rig.journal.history(9)["actions"]]


HALTS = {
    "stop": "told to stop",
    "breaker": "the circuit breaker is open. To close it, run `moacs status --clear breaker`",
    "paused": "moacs is paused. To continue, run `moacs resume`",
    "windows": "the current time is outside [run] windows",
}


@pytest.mark.parametrize("halt", HALTS)
def test_a_halt_stops_what_takes_capacity_and_not_what_gives_it_back(halt):
    rig = halted_by(halt)
    assert rig.writer.why_halt() == HALTS[halt]
    for write in TAKING.values():
        with pytest.raises(Halted) as raised:
            write(rig.writer)
        assert str(raised.value) == HALTS[halt]
    assert (rig.cloud.writes, rig.journal.open_moves(), actions(rig)) == ([], {}, [])
    for write in GIVING.values():
        write(rig.writer)
    assert len(rig.cloud.writes) == len(GIVING)


@pytest.mark.parametrize("halt", HALTS)
def test_only_a_pause_keeps_a_guest_from_going_back_to_its_network(halt):
    rig = halted_by(halt)
    if halt == "paused":
        with pytest.raises(Halted):
            rig.writer.migrate(intent("return"))
    else:
        rig.writer.migrate(intent("return"))
    assert rig.sent("migrate") == [("a1", "b")] * (halt != "paused")


@pytest.mark.parametrize("write", [*WRITES, "report"])
def test_without_the_lock_nothing_is_sent_or_recorded(write):
    rig = rigged()
    rig.has_lock = False
    with pytest.raises(
        LockError, match=r"^The lock was lost, so moacs makes no further changes\.$"
    ):
        WRITES.get(write, lambda writer: writer.ask_for_report("ours"))(rig.writer)
    assert (rig.cloud.writes, rig.journal.open_moves(), actions(rig)) == ([], {}, [])


@pytest.mark.parametrize(
    ("write", "record"),
    [(w, "begin_move" if w == "migrate" else "store_write") for w in WRITES]
    + [("power off", "set_host")],
)
def test_a_lock_that_is_lost_while_the_journal_is_written_stops_the_write(write, record):
    rig = rigged()
    rig.after(record, lambda: setattr(rig, "has_lock", False))
    with pytest.raises(LockError):
        WRITES[write](rig.writer)
    assert rig.cloud.writes == []


@pytest.mark.parametrize("write", WRITES)
def test_without_the_journal_capacity_is_only_given_back(write):
    rig = rigged()
    for record in ("begin_move", "store_write"):
        rig.before(record, JournalError("full"))
    if write in GIVING:
        WRITES[write](rig.writer)
    else:
        with pytest.raises(JournalError):
            WRITES[write](rig.writer)
    assert len(rig.cloud.writes) == (write in GIVING)


def test_a_record_that_is_written_late_has_the_time_of_its_action():
    rig = rigged()
    rig.before("store_write", JournalError("full"))
    then = rig.clock.now()
    rig.writer.power_on("ours")
    rig.clock.sleep(60)
    rig.journal.backlog.flush()
    assert [action["at"] for action in rig.journal.history(9)["actions"]] == [then]


@pytest.mark.parametrize(
    ("write", "sent", "recorded"),
    [
        ("disable", ("disable", "b"), ("disable", "b", REASON)),
        ("enable", ("enable", "ours"), ("enable", "ours", "needed")),
        ("power on", ("turn_on", "ours"), ("power on", "ours", "")),
        ("power off", ("turn_off", "ours"), ("power off", "ours", "")),
        ("mark", ("mark", "b", "hot"), ("mark", "b", "hot")),
        ("unmark", ("unmark", "b", "hot"), ("unmark", "b", "hot")),
    ],
)
def test_each_write_is_in_the_journal(write, sent, recorded):
    rig = rigged()
    WRITES[write](rig.writer)
    assert ([call[: len(sent)] for call in rig.cloud.writes], actions(rig)) == ([sent], [recorded])


@pytest.mark.parametrize(("force", "action"), [(False, "abort"), (True, "force-complete")])
def test_a_copy_is_ended_in_the_way_that_was_asked_for(force, action):
    rig = rigged()
    entry, _ = rig.writer.migrate(intent())
    assert rig.journal.open_moves() == {entry: intent()}
    rig.clock.sleep(5)
    rig.writer.end_copy("a1", rig.cloud.migrations("a1")[0].id, force=force)
    rig.clock.sleep(120)
    assert rig.cloud.whereabouts("a1").host == ("b" if force else "a")
    assert actions(rig) == [(action, "a1", "")]


def test_a_host_is_on_record_as_powering_off_before_it_does():
    rig, seen = rigged(), []
    rig.before("turn_off", lambda: seen.append(rig.journal.hosts()))
    rig.writer.power_off(OFF)
    assert seen == [{"ours": OFF}]


def test_after_a_wrong_machine_nothing_is_powered_off_and_all_else_goes_on():
    rig = rigged()
    rig.journal.hold(Hold(Kind.WRONG_MACHINE, "", "a fell silent"))
    with pytest.raises(Halted, match=r"^a fell silent$"):
        rig.writer.power_off(OFF)
    assert (rig.cloud.writes, rig.journal.hosts(), actions(rig)) == ([], {}, [])
    rig.writer.power_on("ours")
    rig.writer.disable("b", REASON)
    assert [action for action, *_ in rig.cloud.writes] == ["turn_on", "disable"]


def test_with_no_power_driver_power_is_refused():
    rig = rigged(power={"driver": "none"})
    with pytest.raises(Refused, match=r"^There is no \[power\] driver\.$"):
        rig.writer.power_on("ours")


@pytest.mark.parametrize("name", ["theirs", "gone"])
@pytest.mark.parametrize("write", ["enable", "disable"])
def test_a_host_that_someone_else_disabled_or_removed_is_left_alone(write, name):
    rig = rigged()
    with pytest.raises(Refused, match=f"^{name} has been disabled or removed by someone else$"):
        getattr(rig.writer, write)(name, REASON)
    assert rig.cloud.writes == []


def test_our_own_reason_is_replaced_and_not_repeated():
    rig = rigged()
    rig.writer.disable("ours", REASON)
    assert rig.cloud.writes == []
    rig.writer.disable("ours", "moacs: draining")
    assert rig.cloud.hosts["ours"].disabled_reason == "moacs: draining"


@pytest.mark.parametrize(("write", "name"), [("disable", "b"), ("enable", "ours")])
@pytest.mark.parametrize("error", [Unavailable, Unclear])
def test_a_service_is_set_in_up_to_three_tries_with_growing_waits(write, name, error):
    rig = rigged()
    began = rig.clock.now()
    rig.before(write, error("no answer"), times=5)
    with pytest.raises(Unavailable, match=rf"^Nova did not {write} {name} in 3 tries\.$"):
        WRITES[write](rig.writer)
    assert (rig.clock.now() - began, rig.cloud.writes) == (1 + 2 + 4, [])
    WRITES[write](rig.writer)
    assert len(rig.sent(write)) == 1


def test_a_last_try_with_a_lost_answer_is_seen_to_have_worked():
    rig = rigged()
    rig.before("disable", Unavailable("no answer"), times=2)
    rig.after("disable", Unclear("no answer"))
    rig.writer.disable("b", REASON)
    assert len(rig.sent("disable")) == 1


def test_marks_and_requests_for_a_report_may_fail():
    rig = rigged()
    rig.cloud.change_host("ours", traits=("COMPUTE_NODE",))
    rig.before("mark", Forbidden("403"))
    rig.before("ask_for_report", Forbidden("403"))
    with logged() as lines:
        for works in (False, True):
            assert rig.writer.set_mark("b", "hot", on=True) is works
            assert rig.writer.ask_for_report("ours") is works
    assert [(line["event"], line["host"], line.get("mark"), line["error"]) for line in lines] == [
        ("A host aggregate could not be changed", "b", "hot", "403"),
        ("A host is enabled without a check of libvirt", "ours", None, "403"),
    ]


@pytest.mark.parametrize(
    ("write", "call"),
    [
        ("disable", "disable"),
        ("enable", "enable"),
        ("power on", "turn_on"),
        ("power off", "turn_off"),
    ],
)
def test_the_journal_has_how_each_write_ended(write, call):
    rig = rigged()
    rig.before(call, Forbidden("403"))
    with pytest.raises(Forbidden):
        WRITES[write](rig.writer)
    WRITES[write](rig.writer)
    results = [action["result"] for action in rig.journal.history(9)["actions"]]
    assert results == ["completed", "failed: 403"]


def test_only_another_drain_replaces_the_reason_of_a_drained_host():
    rig = rigged()
    for why in ("new disks", "new fans"):
        rig.writer.disable("b", f"{DRAINED_REASON} {why}")
    with pytest.raises(Refused):
        rig.writer.disable("b", REASON)
    assert rig.cloud.hosts["b"].disabled_reason == f"{DRAINED_REASON} new fans"


def test_a_drained_host_is_enabled_only_after_it_is_handed_back():
    rig = rigged()
    rig.cloud.change_host("b", enabled=False, disabled_reason=f"{DRAINED_REASON} new disks")
    with pytest.raises(Refused):
        rig.writer.enable("b", "needed")
    for name in ("a", "theirs", "b"):
        rig.writer.hand_back(name)
    for _ in range(2):
        rig.writer.enable("b", "needed")
    assert actions(rig) == [("enable", "b", "needed"), ("hand back", "b", "")]
    assert rig.cloud.hosts["b"].enabled


def test_a_confirmation_is_recorded_and_no_halt_holds_it(monkeypatch):
    rig, confirmed = halted_by("paused"), []
    monkeypatch.setattr(rig.cloud, "confirm", confirmed.append)
    rig.writer.confirm("a1")
    assert (confirmed, actions(rig)) == (["a1"], [("confirm", "a1", "")])


def test_the_journal_has_novas_request_id(monkeypatch):
    rig = rigged()
    monkeypatch.setattr(rig.cloud, "disable", lambda host, reason: "req-1")
    rig.writer.disable("b", REASON)
    (action,) = rig.journal.history(9)["actions"]
    assert (action["result"], action["request"]) == ("completed", "req-1")


@pytest.mark.parametrize("way", ["on", "off"])
def test_a_slow_bmc_that_fails_later_is_recorded_and_avoided(way, monkeypatch):
    rig, switch = rigged(), Future()
    monkeypatch.setattr(rig.cloud, f"turn_{way}", lambda host: switch)
    until = rig.clock.now() + rig.context.config.migration.avoid_hours * 3600
    getattr(rig.writer, f"power_{way}")("ours" if way == "on" else OFF, "why")
    with logged() as lines:
        switch.set_exception(Unclear("no answer"))
    (action,) = rig.journal.history(9)["actions"]
    assert (action["detail"], action["result"]) == ("why", "unclear: no answer")
    fault = Hold(Kind.POWER_FAULT, "ours", "no answer", until, way)
    assert rig.journal.holds(Kind.POWER_FAULT).of_kind(Kind.POWER_FAULT) == [fault]
    said = [(line["event"], line["host"], line["error"]) for line in lines]
    assert said == [("A power control call failed", "ours", "no answer")]
