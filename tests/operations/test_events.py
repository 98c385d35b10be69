"""One stream of events says what happened and who asked. Metrics and the history read it."""

from types import SimpleNamespace

import pytest

from adapters.errors import Unavailable, Unclear
from adapters.fake.cloud import Fault
from moacs_operator.cli.display.progress import RequestProgress
from moacs_operator.journal import tables
from moacs_operator.journal.database import JournalError
from moacs_operator.journal.event_kinds import Event, EventKind, Topic
from moacs_operator.journal.history import Filter, read_history
from moacs_operator.journal.requests import Request
from moacs_operator.operations import control
from moacs_operator.operations.approval import approve
from moacs_operator.operations.requests.serving import serve as serve_request
from moacs_operator.policy.cloud.holds import Hold, Kind
from tests.support.clouds import BARE, DEFAULTS, OURS, cloud, host, spread
from tests.support.over_time import Daemon
from tests.support.processes import inline, inline_json, quick_conf
from tests.support.rig import Rig, fill


def stored(rig, *topics):
    return [event for event in rig.journal.events.after(0)[0] if event.kind.topic in topics]


def notices(rig, **wanted):
    events = read_history(rig.journal, Filter(**wanted)).events
    return [(EventKind(e.kind.replace(".", " ")), e.subject, e.user) for e in events]


@pytest.mark.parametrize("kind", EventKind)
def test_every_kind_fits_the_journal_and_gives_a_sentence_that_keeps_names_as_text(kind):
    text = Event(kind, "{0}", "Why {code}.", "%s").text
    assert (len(kind.value) <= 32, text[-1], ".." in text) == (
        True,
        ".",
        False,
    )
    assert "{subject}" not in kind.template or "{0}" in text


def test_a_subscriber_gets_the_same_events_as_a_reader_of_the_journal():
    rig, heard = Rig(cloud(*spread(1, 2, 0, 0)), power={"driver": "ironic"}), []
    rig.journal.events.subscribe(heard.append)
    rig.run()
    rig.wait(40)
    fill(rig)
    rig.wait(10)
    assert heard == stored(rig, *Topic)
    ((name,), *_) = rig.sent("turn_on")
    states = [e.code for e in heard if (e.kind, e.subject) == (EventKind.HOST_STATE, name)]
    assert states == ["disabled", "powering_off", "off", "powering_on", "in_use"]


def test_each_attempt_at_a_migration_starts_and_ends_once():
    rig = Rig(cloud(*spread(1, 2)), BARE)
    rig.cloud.faults["a1"] = Fault("rollback", times=1)
    rig.run()
    assert [event.kind for event in stored(rig, Topic.STATE) if event.subject == "a1"] == [
        EventKind.MIGRATION_STARTED,
        EventKind.MIGRATION_FAILED,
        EventKind.MIGRATION_STARTED,
        EventKind.MIGRATION_COMPLETED,
    ]


def test_a_host_that_a_person_takes_changes_its_state_in_the_stream():
    rig = Rig(cloud(*spread(1, 0), host("z", **OURS)))
    rig.wait(1)
    rig.cloud.disable("z", "new disks")
    rig.ask("drain", "b")
    rig.cloud.enable("b")
    rig.wait(1)
    states = [
        (e.subject, e.detail) for e in stored(rig, Topic.STATE) if e.kind == EventKind.HOST_STATE
    ]
    assert states == [
        ("z", "disabled"),
        ("z", "disabled by someone else"),
        ("b", "drained"),
        ("b", "enabled"),
    ]


def test_an_alarm_gives_one_event_when_it_begins_and_one_when_it_ends():
    rig = Rig(cloud(*spread(1)))
    for name in ("a", "a", "b"):  # the second only renews the first
        rig.journal.hold(Hold(Kind.POWER_FAULT, name, "No answer", rig.clock.now() + 60))
    rig.journal.hold(Hold(Kind.HOST_COOLDOWN, "a", until=rig.clock.now() + 60))
    control.clear(rig.journal, ["a"], "ada")
    rig.clock.sleep(61)
    rig.journal.prune(days=1)
    assert notices(rig) == [
        (EventKind.ALARM_RAISED, "a", ""),
        (EventKind.ALARM_RAISED, "b", ""),
        (EventKind.CLEAR, "a", "ada"),
        (EventKind.ALARM_ENDED, "a", "ada"),
        (EventKind.ALARM_ENDED, "b", ""),
    ]
    assert len(notices(rig, host="b")) == 2


def test_an_approval_is_recorded_with_who_gave_it():
    rig = Rig(cloud(*spread(1, 2)), BARE, run={"approval": True})
    rig.run()
    plan = approve(rig.journal, None, "ada").id
    approve(rig.journal, plan, "bob")  # which changes nothing
    assert notices(rig) == [(EventKind.PLAN_WAITING, plan, ""), (EventKind.APPROVE, plan, "ada")]


def test_the_history_names_the_operator_behind_sudo(serve, tmp_path, monkeypatch):
    serve(cloud(*spread(1, 1)))
    monkeypatch.setenv("SUDO_USER", "ada\x1b")
    conf = quick_conf(tmp_path)
    for command in ("pause --reason upgrade", "resume", "resume", "drain a", "wake a", "restore"):
        inline(*command.split(), *conf)
    events = inline_json("history", *conf)["events"]
    assert {event["user"] for event in events} == {"ada\\x1b"}
    assert [event["text"] for event in events] == [
        "An operator paused moacs. Reason: upgrade.",
        "An operator ended the pause.",
        "An operator asked for `moacs drain` for a.",
        "The drain of a ended (done). 1 migration, 1 host disabled.",
        "An operator asked for `moacs wake` for a.",
        "An operator asked for `moacs restore`.",
    ]
    assert "An operator ended the pause." in inline("history", *conf).stdout


def test_metrics_count_the_work_of_a_drain_but_not_as_a_cycle():
    rig = Rig(cloud(*spread(2, 2)), DEFAULTS, run={"dry_run": False})
    jobs = Daemon(rig).jobs
    for action in ("drain", "wake"):
        rig.journal.requests.add(Request(action=action, hosts=("a",)))
        jobs.run(jobs.check)
        jobs.run(jobs.serve)
    value = jobs.metrics.registry.get_sample_value
    assert value("moacs_migrations_total", {"result": "completed"}) == 2
    assert (value("moacs_hosts_woken_total"), value("moacs_cycles_total", {"outcome": "done"})) == (
        1,
        0,
    )


def test_an_event_is_heard_at_once_and_stored_later_when_the_journal_is_down():
    rig, heard = Rig(cloud(*spread(1))), []
    rig.journal.events.subscribe(heard.append)
    rig.before("store_event", JournalError("The disk is full."))
    event = rig.journal.events.emit(Event(EventKind.HOST_BACK, "a"))
    assert (heard, stored(rig, Topic.STATE)) == ([event], [])
    rig.clock.sleep(60)
    rig.journal.backlog.flush()
    assert heard == stored(rig, Topic.STATE) == [event]


def test_an_event_of_a_change_that_failed_is_neither_heard_nor_stored():
    rig, heard = Rig(cloud(*spread(1))), []
    rig.journal.events.subscribe(heard.append)
    rig.journal.requests.add(request := Request(action="wake", hosts=("a",)))
    with pytest.raises(JournalError):
        rig.journal.requests.add(request)
    assert len(heard) == len(stored(rig, Topic.COMMAND)) == 1


@pytest.mark.parametrize(
    ("error", "kind"),
    [(Unclear, EventKind.MIGRATION_FAILED), (Unavailable, EventKind.MIGRATION_CANCELLED)],
)
def test_the_events_and_the_outcome_agree_on_a_request_that_nova_did_not_get(error, kind):
    rig = Rig(cloud(*spread(1, 2)), BARE)
    rig.before("migrate", error("No answer."))
    failed = len(rig.run().failed_attempts)
    kinds = [event.kind for event in stored(rig, Topic.STATE) if event.subject == "a1"]
    assert (kinds[1], kinds.count(EventKind.MIGRATION_FAILED)) == (kind, failed)


def test_a_reader_skips_a_kind_that_only_a_newer_release_knows():
    journal = Rig(cloud()).journal
    with journal.database.transaction() as connection:
        connection.execute(
            tables.events.insert(), {"at": 1, "action": "new", "subject": "", "detail": ""}
        )
    assert journal.events.after(0) == ([], 1)


def test_a_command_shows_the_work_on_its_hosts_and_no_wait_once_that_has_begun(monkeypatch):
    rig, said = Rig(cloud(*spread(1, 0, 0)), power={"driver": "ironic"}), []
    monkeypatch.setattr(
        "moacs_operator.cli.display.progress.log", SimpleNamespace(info=said.append)
    )
    progress = RequestProgress(rig.context, request := Request(action="prove-power", hosts=("b",)))
    rig.journal.requests.add(request)
    rig.journal.begin_cycle("before", "run")
    progress.show()
    serve_request(rig.actor, request)
    progress.show()
    assert said[0].startswith("Waiting for cycle before")
    states = ("disabled", "powering off", "powered off", "powering on", "enabled")
    assert said[1:] == [f"Host b is now {state}." for state in states]
