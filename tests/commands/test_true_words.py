"""What `plan`, `explain` and the report say is true."""

import re

import pytest

from adapters.files import to_json
from moacs_operator.policy.advice.gains import with_gains
from moacs_operator.policy.cloud.resources import CPU_LOAD, MEMORY_LOAD, amount
from moacs_operator.report.page import render
from moacs_operator.report.summary import particulars
from tests.support.clouds import DEFAULTS, OURS, cloud, decision, host, server, spread
from tests.support.processes import inline, inline_json, quick_conf


@pytest.mark.parametrize(
    ("resource", "value", "text"),
    [
        ("MEMORY_MB", 12, "12 MiB of memory"),
        ("MEMORY_MB", 1536, "1.5 GiB of memory"),
        (MEMORY_LOAD, 1, "1 MiB of measured memory"),
        (CPU_LOAD, 3, "0.003 cores of measured CPU"),
        (CPU_LOAD, 2500, "2.5 cores of measured CPU"),
    ],
)
def test_a_small_amount_is_not_shown_as_zero(resource, value, text):
    assert amount(resource, value, measured=[CPU_LOAD, MEMORY_LOAD]) == text


def test_a_small_plan_shows_no_figure_as_zero():
    tiny = server("a1", "a", memory_mb=32), server("b1", "b", 8)
    result = decision(cloud(host("a"), host("b"), *tiny), power={"idle_watts": 3})
    page = re.sub("<style>.*</style>", "", render(result), flags=re.DOTALL)
    assert not re.search(r"(?<![\d.])0(\.0+)? (GiB|kW)|>0\.0<", page)
    assert "about 3 W" in page and "about 0.072 kWh a day" in " ".join(particulars(result.plan))


@pytest.mark.parametrize(("used", "word"), [(None, "physical"), (15_000, "measured")])
def test_memory_is_called_measured_only_if_some_was_measured(used, word):
    hosts = (host(name, memory_mb=16_384, ram_allocation_ratio=4.0) for name in "ab")
    servers = (server(f"{n}1", n, memory_mb=15_000, memory_used_mb=used) for n in "ab")
    result = decision(cloud(*hosts, *servers), DEFAULTS, load={"memory_target_percent": 95})
    reserve, state = result.candidates.reserve_of("a"), result.candidates.state
    for text in (
        result.find("a").reasons[0],
        state.why_not("a1", "b").text,
        reserve.why_short(reserve.room(state), (), to_disable=True).text,
    ):
        assert re.findall("(physical|measured) memory", text) == [word]


@pytest.mark.parametrize(
    ("name", "fate", "headline"),
    [
        ("a1", "moved", "a1: would migrate (consolidation)"),
        ("a", "released", "a: would be emptied (consolidation)"),
        ("c", "disabled", "c: would be disabled (idle)"),
    ],
)
def test_explain_does_not_say_that_a_plan_has_been_carried_out(tmp_path, name, fate, headline):
    (file := tmp_path / "cloud.json").write_text(to_json(cloud(*spread(1, 2, 0))))
    flags = name, "--snapshot", file, *quick_conf(tmp_path)
    assert inline("explain", *flags).stdout.splitlines()[0] == headline
    assert inline_json("explain", *flags)["fate"] == fate


def test_explain_says_when_and_why_moacs_changed_a_server_or_a_host(serve, tmp_path):
    serve(cloud(*spread(1, 2)))
    conf = quick_conf(tmp_path)
    assert inline_json("explain", "a1", *conf)["last_change"] is None
    inline("run", "--once", "--no-dry-run", *conf)
    when = r"at \d{4}-\d\d-\d\d \d\d:\d\d UTC"
    for name, text in (
        ("a1", rf"moacs migrated it from a to b {when}\. Reason: to empty a\."),
        ("a", rf"moacs disabled it {when}\. Reason: .*idle"),
    ):
        assert re.search(text, " ".join(inline("explain", name, *conf).stdout.split()))


def test_a_reason_costs_no_host_that_another_reason_keeps_too():
    both = server("a9", "a", status="SHUTOFF"), server("a8", "a", opted_out=True)
    others = server("b9", "b", status="SHUTOFF"), server("c9", "c", locked=True)
    plan = decision(cloud(*spread(0, 0, 0), *both, *others)).plan
    assert ("server not running", 2, 1) in [(b.rule, b.keeps, b.costs) for b in plan.blockers]


@pytest.mark.parametrize(
    ("rule", "fields"),
    [("server not running", {"status": "SHUTOFF"}), ("locked server", {"locked": True})],
)
def test_a_word_of_also_move_gains_as_many_hosts_as_its_absence_costs(rule, fields):
    """There is capacity for three hosts to go, but two of the servers may never move."""
    servers = (server(f"{name}1", name, opted_out=name in "ab", **fields) for name in "abcd")
    plan = with_gains(decision(cloud(*spread(0, 0, 0, 0), *servers)))
    assert ([(b.rule, b.costs) for b in plan.blockers], plan.gains[0].hosts) == ([(rule, 2)], 2)


def test_the_report_shows_our_commands_as_code_and_names_as_they_are():
    stuck = server("a1", "a", name="`ls` <b>`", status="SHUTOFF")
    notes = ("Run `moacs restore <now>`.",)
    result = decision(cloud(host("a"), host("b", **OURS), stuck, notes=notes))
    result.plan = with_gains(result)
    page = render(result).partition("<body>")[2].partition("<script>")[0]
    assert "<code>also_move = stopped</code>" in page
    assert "<code>moacs restore &lt;now&gt;</code>" in page
    assert "`" not in page.replace("`ls` &lt;b&gt;`", "")
    assert "`ls` &lt;b&gt;`" in page


def test_a_word_of_also_move_and_its_rule_show_one_figure_though_a_server_is_in_error():
    """docs/formats.md: a rule that `also_move` lifts costs what `gains` shows."""
    stopped = (server(f"{name}1", name, status="SHUTOFF") for name in "abcd")
    broken = (server(f"{name}2", name, status="ERROR") for name in "ab")
    plan = with_gains(decision(cloud(*spread(0, 0, 0, 0), *stopped, *broken)))
    costs = {
        b.example: b.costs
        for b in plan.blockers
        if "also_move does not include stopped" in b.example
    }
    assert set(costs.values()) == {plan.gains[0].hosts}


def test_memory_is_not_called_measured_because_another_zone_has_a_measurement():
    hosts = (host(name, memory_mb=16_384, ram_allocation_ratio=4.0) for name in "ab")
    servers = (server(f"{name}1", name, memory_mb=15_000) for name in "ab")
    elsewhere = host("z", zone="other"), server("z1", "z", memory_used_mb=100)
    snapshot = cloud(*hosts, *servers, *elsewhere)
    result = decision(snapshot, DEFAULTS, load={"memory_target_percent": 95})
    assert "measured memory" not in result.find("a").reasons[0]
