"""What `moacs status` says about the work in progress, the next window and the alarms."""

from datetime import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from moacs_operator.config.options import Run
from moacs_operator.config.times import next_window, within
from moacs_operator.journal.store import DaemonReport
from moacs_operator.operations.cycle import dry_run
from moacs_operator.operations.latest_plan import shown_plan
from moacs_operator.operations.status import read_status
from moacs_operator.policy.advice.alarms import ADVICE
from moacs_operator.policy.cloud.holds import ALARMS, Hold, Kind
from tests.support.clouds import BARE, OURS, cloud, host, spread
from tests.support.processes import inline, quick_conf
from tests.support.rig import Rig


@pytest.mark.parametrize("work", [Rig.run, lambda rig: rig.ask("drain", "a")])
def test_progress_counts_the_migrations_and_names_the_running_one(work):
    rig, seen = Rig(cloud(*spread(3, 4)), BARE), []
    rig.after("migrate", lambda: seen.append(read_status(rig.journal).progress), times=9)
    work(rig)
    assert [(p.migrations_done, p.migrations_planned) for p in seen] == [(0, 3), (1, 3), (2, 3)]
    assert [p.running[0].server for p in seen] == [server for server, _ in rig.sent("migrate")]
    assert seen[1].text.endswith("Completed: 1 of 3 migrations. Running: 1.")
    assert read_status(rig.journal).progress is None


def test_a_dry_run_does_not_hide_the_progress_of_the_cycle_that_acts():
    rig, seen = Rig(cloud(*spread(1, 4)), BARE), []

    def look():
        rig.clock.sleep(1)
        dry_run(rig.context)
        seen.append(read_status(rig.journal).progress.mode)

    rig.after("migrate", look)
    rig.run()
    assert seen == ["run"]


def test_the_latest_plan_keeps_its_picture_after_it_has_run():
    rig = Rig(cloud(*spread(1, 3)), BARE)
    assert shown_plan(rig.journal) is None
    rig.run()
    shown = shown_plan(rig.journal)
    ((full, emptied),) = shown.picture.values()
    assert (shown.state, shown.plan.released) == ("begun", ("a",))
    assert (full.before.percent, full.after.percent, full.is_emptied) == (38, 50, False)
    assert (emptied.before.servers, emptied.after.servers, emptied.after.is_disabled) == (
        1,
        0,
        True,
    )


def at(text):
    return datetime.fromisoformat(text).timestamp()


@pytest.mark.parametrize(
    ("windows", "now", "expected"),
    [
        (["Mon-Fri 22:00-06:00"], "01-02T12:00", ("01-04T20:00", "01-05T04:00")),
        (["Mon-Fri 22:00-06:00"], "01-02T03:00", ("01-01T20:00", "01-02T04:00")),
        (["Sat 10:07-24:00", "Sun 00:00-01:00"], "01-02T07:00", ("01-02T08:07", "01-02T23:00")),
        (["Sun 03:10-03:50"], "03-22T00:00", ("04-04T00:10", "04-04T00:50")),  # summer time
        (["00:00-24:00"], "01-02T12:00", None),
    ],
)
def test_the_next_window(windows, now, expected):
    found = next_window(windows, "Europe/Helsinki", at(f"2027-{now}Z"))
    assert found == (expected and tuple(at(f"2027-{time}Z") for time in expected))


@given(
    st.tuples(st.integers(0, 23), st.integers(0, 59), st.integers(0, 23), st.integers(0, 59)),
    st.sampled_from(["UTC", "Asia/Kathmandu", "Australia/Lord_Howe"]),
    st.integers(1_800_000_000, 1_830_000_000),
)
def test_the_next_window_is_open_exactly_between_its_ends(edges, zone, now):
    windows = ["Sat-Sun {}:{:02}-{}:{:02}".format(*edges)]
    opens, closes = next_window(windows, zone, now)
    times = opens - 1, opens, closes - 1, closes, now
    assert [within(windows, zone, t) for t in times] == [False, True, True, False, opens <= now]
    assert now < closes


def test_status_prints_the_next_window(tmp_path):
    said = inline("status", *quick_conf(tmp_path, "[run]\nwindows = 22:00-06:00")).stdout
    assert "window for migrations" in said and "06:00:00 UTC" in " ".join(said.split())
    assert read_status(Rig(cloud()).journal, Run()).next_window is None


def test_each_alarm_has_a_remedy():
    assert ADVICE.keys() == set(ALARMS)
    rig = Rig(cloud())
    rig.journal.hold(Hold(Kind.POWER_FAULT, "a"), Hold(Kind.FAILING_SERVER, "a1"))
    fault, other = read_status(rig.journal).holds
    assert ("its BMC" in fault["remedy"], other["remedy"]) == (True, None)


def test_the_headline_names_the_daemon_that_acts():
    rig = Rig(cloud())
    for number, mode in enumerate(("acting", "dry run", "standing by")):
        seen = rig.clock.now() + number
        rig.journal.report(DaemonReport(process=f"other {number} - - -", seen=seen, mode=mode))
    assert read_status(rig.journal).headline.startswith("The daemon is running (acting;")


def test_progress_does_not_say_that_a_drain_waits_once_its_host_is_enabled():
    rig, seen = Rig(cloud(*spread(1), host("b", **OURS)), BARE), []
    rig.after("migrate", lambda: seen.append(read_status(rig.journal).progress.text))
    rig.ask("drain", "a")
    assert seen[0].startswith("The wait for more hosts has ended.")
