"""`moacs history` and `moacs savings`."""

import csv
import io
import time

import pytest

from adapters.clock import SimulatedClock
from moacs_operator.journal.energy import Watts
from moacs_operator.journal.store import HostRecord, open_journal
from tests.support.clouds import DEFAULTS, cloud, server, spread
from tests.support.processes import inline, inline_json, quick_conf

NAME = '=HYPERLINK("x");@SUM(1),\t-2\r\n+3\x1b[2J'


@pytest.fixture
def consolidated(serve, tmp_path):
    serve(cloud(*spread(0, 1, 4), server("a1", "a", name=NAME, project="web")))
    inline("run", "--once", "--no-dry-run", *quick_conf(tmp_path))


@pytest.mark.usefixtures("consolidated")
def test_history_has_each_change_with_its_reason_and_is_filtered():
    (move,) = inline_json("history", "--project", "web")["migrations"]
    facts = "server", "source", "destination", "kind", "result"
    assert [move[fact] for fact in facts] == ["a1", "a", "c", "live", "completed"]
    assert move["reason"] and move["request_id"].startswith("req-")

    def found(*flags):
        history = inline_json("history", *flags)
        return [len(history["migrations"]), len(history["hosts"])]

    assert found() == found("--since", "1h") == [2, 4], (
        "a host is disabled before and after it is emptied"
    )
    assert (found("--host", "a"), found("--host", "c")) == ([1, 2], [2, 0])
    assert found("--server", NAME) == found("--server", "b1") == [1, 0]
    assert found("--until", "1h") == found("--host", "other") == [0, 0]
    day = move["time"][:10]
    assert found("--since", day, "--until", day)[0] >= 1
    assert "is not a valid time" in inline("history", "--since", "Tuesday", status=2).stderr


@pytest.mark.usefixtures("consolidated")
def test_a_name_stays_text_in_a_spreadsheet_and_a_terminal():
    text = inline("history", "-f", "csv").stdout
    assert len(list(csv.DictReader(io.StringIO(text)))) == len(text.splitlines()) - 1 == 6
    for separator in ",;\t":
        cells = [cell.strip('" ') for line in text.splitlines() for cell in line.split(separator)]
        assert not [cell for cell in cells if cell.startswith(tuple("=+-@"))]
    assert "\x1b[2J" not in text + inline("history").stdout


def test_with_no_journal_both_say_nothing_and_make_none(tmp_path):
    assert inline_json("history") == {"migrations": [], "hosts": [], "events": []}
    assert inline_json("savings", "--report", tmp_path / "page.html")["kwh"] == 0
    assert not (tmp_path / "state" / "journal.sqlite").exists()


def test_only_hours_off_save_energy_and_measured_watts_are_told_from_assumed():
    clock = SimulatedClock(time.time() - 10 * 3600)
    journal = open_journal(DEFAULTS, clock)
    for states in (["asleep"] * 3, ["off", "off", "asleep"]):
        for host, state in zip("abc", states, strict=True):
            journal.set_host(host, HostRecord(host, state, clock.now(), None))
        clock.sleep(2 * 3600)
    journal.energy.set_watts(Watts("a", 250, None, 0))
    saved = inline_json("savings", "--price", 0.25, "--carbon", 0.5)
    keys = "host_hours_disabled", "host_hours_off", "kwh", "kwh_measured", "money", "co2_kg"
    assert [saved[key] for key in keys] == pytest.approx([30, 16, 3.2, 2, 0.8, 1.6], rel=0.01)
    assert [host["watts_are"] for host in saved["hosts"]] == ["measured", "assumed", "assumed"]
    assert inline_json("savings", "--until", "7h")["host_hours_off"] == pytest.approx(2, rel=0.01)
