"""What the pages say. tests/real/test_web_page.py uses them in a browser."""

import html
import re
from urllib.parse import urlsplit

import pytest

from adapters.errors import Unavailable
from adapters.fake.cloud import Fault
from moacs_operator.journal.event_kinds import Event, EventKind
from moacs_operator.journal.requests import Request
from moacs_operator.operations import control
from moacs_operator.operations.requests.submit import lodge
from moacs_operator.policy.cloud.holds import ALARMS, Hold, Kind
from moacs_operator.web.serving.app import ROUTES
from tests.support.clouds import host, server, spread
from tests.support.web import HOSTILE, text_of


def links_of(reply):
    found = re.findall(r'<a [^>]*href="([^"#]*)', reply.text)
    return {"/" + html.unescape(link).removeprefix("./") for link in found}


def test_each_link_works_makes_no_call_to_the_cloud_and_keeps_names_as_text(web_of):
    hosts = [host(HOSTILE + n, zone=HOSTILE, aggregates=(HOSTILE,)) for n in "abc"]
    guests = [server(HOSTILE + h.name, h.name, name=HOSTILE, flavor=HOSTILE) for h in hosts]
    web = web_of(*hosts, *guests, run={"approval": True})
    web.rig.ask("drain", hosts[0].name, reason=HOSTILE, user=HOSTILE)
    web.rig.run()
    web.rig.journal.hold(*(Hold(kind, hosts[0].name, HOSTILE) for kind in ALARMS))
    control.pause(web.rig.journal, HOSTILE, HOSTILE)
    web.look()
    request = web.post("/v1/wake", 202, hosts=[hosts[0].name])["id"]
    for call in ("snapshot", "services", "changes", "flavors", "past"):
        web.rig.before(call, Unavailable(), times=10**6)
    seen, due = set(), {"/", "/sign-in", f"/request?id={request}"}
    while due:
        seen.add(path := due.pop())
        reply = web.ask("GET", path)
        assert ("<img" in reply.text, reply.text.count("</script>")) == (False, 1), path
        due |= links_of(reply) - seen
    pages = {r.path for r in ROUTES if r.method == "GET" and not r.path.startswith("/v1/")}
    assert {urlsplit(path).path for path in seen} == pages
    assert HOSTILE in web.get("/hosts")
    for route in ROUTES:
        if route.method == "GET" and route.path not in pages:
            web.get(route.path.format(id=request))


def headline(web, mode="acting"):
    web.rig.clock.sleep(30)
    web.report(mode)
    web.look()
    return re.search(r"<h1>(.*?)</h1>", web.ask("GET", "/").text)[1]


def test_the_overview_begins_with_the_most_serious_fact(web):
    assert headline(web) == "All is well, and a plan waits for approval"
    web.rig.journal.approvals.drop()
    assert headline(web) == "All is well"
    web.post("/v1/pause")
    assert headline(web) == "moacs is paused"
    assert headline(web, "standing by") == "No daemon is active"
    web.rig.cloud.change_host("b", up=False)
    assert headline(web) == "1 enabled host is down"
    web.rig.journal.hold(Hold(Kind.POWER_FAULT, "c", "No answer"))
    assert headline(web) == "1 alarm needs your attention"
    assert "No answer What to do: Check the machine, its BMC" in web.get("/")


def test_the_overview_shows_progress_and_counts_only_hosts_that_are_off_as_saved(web_of):
    web, seen = web_of(*spread(2, 4), power={"driver": "ironic"}), []
    web.rig.after("migrate", lambda: seen.append(web.get("/")), skip=1)
    web.rig.run()
    assert "Completed: 1 of 2 migrations. Running: 1. a" in seen[0]
    web.look()
    assert " 0 Wsaved at this moment" in web.get("/")
    web.rig.wait(60)
    web.look()
    assert " 150 Wsaved at this moment" in web.get("/")


def test_a_host_says_why_it_stays_on(web_of):
    web = web_of(*spread(1, 1), server("locked", "a", locked=True), server("b2", "b", 12))
    web.rig.run()
    assert "Why it stays on locked is locked" in web.get("/host", name="a")
    assert "no host with this name" in web.get("/host", 404, name="*")
    web.ask("POST", "/drain?name=*", 404)


def test_the_search_says_why_a_server_was_moved_or_that_it_was_not(web_of):
    web = web_of(*spread(0, 3), server("id-1", "a", name="web-1"))
    web.rig.run()
    web.look()
    for text in ("web-1", " id-1 "):
        said = web.get("/history", q=text)
        assert "moacs migrated web-1 from a to b" in said and "Reason: to empty a." in said
    assert "has no migration of b1" in web.get("/history", q="b1")
    assert "are similar: web-1" in web.get("/history", q="WEB")
    assert "similar" not in web.get("/history", q="%")


@pytest.mark.parametrize("per_second", [1, 7, 250])
def test_paging_through_the_history_shows_each_row_once(web_of, per_second):
    web = web_of()
    for number in range(260):
        web.rig.journal.events.record(Event(EventKind.PAUSE, detail=f"n{number}n"))
        web.rig.clock.sleep(1 / per_second)
    seen, query = [], {}
    for _ in range(5):
        reply = web.ask("GET", "/history", query_string=query)
        seen += map(int, re.findall(r"n(\d+)n", text_of(reply)))
        if not (older := re.search(r'href="history\?(.*?)">Older', reply.text)):
            break
        query = html.unescape(older[1])
    assert seen == list(reversed(range(260)))


def test_before_the_first_cycle_and_the_first_look_each_page_says_so(web_of):
    web = web_of()
    web.seen.sight, web.seen.error = None, "Nova is down."
    web.seen.has_looked.set()
    assert "has not read the cloud yet. Nova is down." in web.get("/")
    assert "Nova is down." in web.get("/hosts", 503)
    assert "No cycle has made a plan yet" in web.get("/plan")
    assert "no matching records" in web.get("/history")
    assert "0.0 kWh" in web.get("/savings")
    web.get("/v1/plan", 404)


def test_the_search_tells_of_a_migration_that_failed(web_of):
    web = web_of(*spread(1, 3))
    web.rig.cloud.faults["a1"] = Fault("error")
    web.rig.run()
    assert "moacs tried to migrate a1 from a to b" in web.get("/history", q="a1")


def test_a_drained_host_that_still_has_servers_is_a_warning(web_of):
    web = web_of(*spread(1, 1), server("vault", "a", locked=True))
    web.rig.ask("drain", "a", partial=True)
    web.rig.run()
    assert headline(web) == "1 drained host still has servers"
    for path in ("/", "/hosts", "/host?name=a"):
        assert "drained, but still has 1 server" in text_of(web.ask("GET", path))


def test_an_urgent_drain_can_be_paused_during_a_pause(web):
    def has_the_button():
        return 'id="pause"' in web.ask("GET", "/").text

    web.post("/v1/pause")
    assert not has_the_button()
    assert 'id="confirm"' not in web.ask("POST", "/drain-preview?name=a").text
    lodge(web.rig.context, Request(action="drain", hosts=("a",), urgent=True))
    assert has_the_button()
    web.ask("POST", "/pause", 303)
    assert not has_the_button()


@pytest.mark.parametrize("question", ["/resume", "/clear?name=a"])
def test_a_yes_applies_only_to_what_the_question_showed(web, question):
    def form():
        found = re.search(r'action="([^"]*seen=[^"]*)"', web.ask("GET", question).text)
        return "/" + html.unescape(found[1])

    def change(kind):
        control.pause(web.rig.journal, kind.value, "ada")
        web.rig.journal.hold(Hold(kind, "a"))
        return web.rig.journal.holds().all

    change(Kind.POWER_FAULT)
    old = form()
    holds = change(Kind.HOST_QUARANTINE)
    assert web.ask("POST", old, 303).headers["Location"] == f".{question}"
    assert web.rig.journal.holds().all == holds
    web.ask("POST", form(), 303)
    assert len(web.rig.journal.holds().all) < len(holds)
