"""What each route under /v1 does."""

import jsonschema_rs
import pytest

from moacs_operator.operations.requests.serving import next_request, resume
from moacs_operator.policy.cloud.holds import Hold, Kind
from moacs_operator.web import api
from tests.support.clouds import host, spread
from tests.support.over_time import HOUR


def serve_requests(web):
    while request := next_request(web.rig.actor):
        resume(web.rig.actor, request)
    web.look()


def commands(web):
    return [(e["kind"], e["subject"]) for e in web.get("/v1/events")["events"] if e["user"]]


def test_the_plan_waits_is_approved_by_its_id_and_is_then_the_latest(web):
    plan = web.get("/v1/plan")
    assert (plan["state"], plan["migrations"][0]["server"]) == ("waiting", "a1")
    web.post("/v1/plan/approve", 400)
    assert "is not waiting" in web.post("/v1/plan/approve", 409, id="other")["error"]["message"]
    assert web.post("/v1/plan/approve", id=plan["id"]) == {"approved": plan["id"]}
    assert web.get("/v1/plan")["state"] == "approved"
    web.rig.run()
    latest = web.get("/v1/plan")
    assert latest == plan | {"state": "begun", "made": latest["made"]}
    assert (web.rig.disabled, commands(web)) == ({"a", "c"}, [("approve", plan["id"])])


def test_a_rejected_plan_does_not_run(web):
    id_ = web.get("/v1/plan")["id"]
    web.post("/v1/plan/reject", id=id_)
    latest = web.get("/v1/plan")
    assert (latest["id"], latest["state"], commands(web)) == (id_, "rejected", [("reject", id_)])
    web.post("/v1/plan/approve", 409, id=id_)
    web.rig.run()
    assert web.rig.cloud.writes == []


def test_pause_resume_and_clear_are_recorded_with_the_user(web):
    web.rig.journal.hold(Hold(Kind.POWER_FAULT, "a"))
    web.post("/v1/pause", reason="upgrade")
    assert web.get("/v1/status")["holds"][1]["reason"] == "upgrade"
    web.ask("POST", "/v1/resume")
    web.post("/v1/alarms/clear", 400, name="cloud")
    assert web.post("/v1/alarms/clear", name="a") == {"cleared": 1}
    events = web.get("/v1/events")["events"][-4:]
    assert [e["kind"] for e in events] == ["pause", "resume", "clear", "alarm.ended"]
    assert {e["user"] for e in events} == {"admin"}
    assert web.get("/v1/events", after=events[0]["id"], limit=2)["events"] == events[1:3]


def test_a_drain_is_previewed_handed_to_the_daemon_and_undone_by_a_wake(web):
    preview = web.post("/v1/drain/preview", hosts=["b"])
    assert (len(preview["migrations"]), preview["outcome"]["status"]) == (3, "dry-run")
    assert (web.rig.cloud.writes, commands(web)) == ([], [])
    receipt = web.post("/v1/drain", 202, hosts=["b"], reason="new disks", to=["c"])
    assert (receipt["state"], web.rig.cloud.writes) == ("waiting", [])
    serve_requests(web)
    outcome = web.get(f"/v1/requests/{receipt['id']}")["outcome"]
    assert [move["destination"] for move in outcome["moved"]] == ["c"] * 3
    _, b, c = web.get("/v1/hosts")["hosts"]
    assert (b["state"], b["reason"], c["servers"]) == ("drained", "moacs drain: new disks", 3)
    web.post("/v1/wake", 202, hosts=["b"])
    serve_requests(web)
    assert (web.rig.disabled, web.get("/v1/hosts")["hosts"][1]["state"]) == (set(), "in_use")


def test_a_request_that_no_daemon_begins_expires(web):
    id_ = web.post("/v1/wake", 202, hosts=["a"])["id"]
    web.rig.clock.sleep(2 * HOUR)
    assert web.get(f"/v1/requests/{id_}")["state"] == "expired"
    web.get("/v1/requests/unknown", 404)


@pytest.mark.parametrize("mode", ["dry run", "standing by", "stopping"])
def test_with_no_active_daemon_no_request_is_left_to_run_later(web, mode):
    web.report(mode)
    for path in ("/v1/drain", "/v1/wake"):
        assert "nothing was changed" in web.post(path, 409, hosts=["a"])["error"]["message"]
    assert web.rig.journal.requests.next() is None


@pytest.mark.parametrize(
    ("path", "body", "says"),
    [
        ("/v1/drain", b'{"hosts": ["a"], "dry_run": true}', "unknown field `dry_run`"),
        ("/v1/drain?dry_run=1", b'{"hosts": ["a"]}', "not in the query"),
        ("/v1/drain", b'{"hosts": ["aa"]}', "Did you mean 'a'"),
        ("/v1/drain", b'{"hosts": []}', "length >= 1"),
        ("/v1/drain", b'{"hosts": "a"}', "Expected `array`"),
        ("/v1/pause", b'{"reason": "\xff"}', "not valid"),
        ("/v1/pause", b"[" * 30_000, "not valid"),
    ],
    ids=range(7),
)
def test_a_mistake_is_refused_and_changes_nothing(web, path, body, says):
    assert says in web.ask("POST", path, 400, data=body).json["error"]["message"]
    assert commands(web) == []


def test_a_long_history_says_that_it_is_cut_short(web_of):
    web = web_of(*spread(3, 4))
    web.rig.run()
    whole, short = web.get("/v1/history"), web.get("/v1/history", limit=2)
    assert (len(whole["migrations"]), "truncated" in whole) == (3, False)
    assert (short["migrations"], short["truncated"]) == (whole["migrations"][1:], True)
    assert web.get("/v1/history", server="a2")["migrations"][0]["reason"] == "to empty a"
    assert "since: 'soon'" in web.get("/v1/history", 400, since="soon")["error"]["message"]


def test_each_answer_fits_the_description(web):
    description, id_ = web.get("/v1/openapi.json"), web.get("/v1/plan")["id"]
    web.rig.journal.hold(Hold(Kind.POWER_FAULT, "a"))
    web.rig.ask("drain", "a")
    request = web.post("/v1/wake", 202, hosts=["a"])["id"]
    serve_requests(web)
    bodies = dict.fromkeys(("drain", "preview", "wake"), {"hosts": ["b"]})  # noqa: RUF024
    bodies |= {"approve": {"id": id_}, "reject": {"id": id_}, "clear": {"name": "a"}}
    assert description["paths"].keys() == {route.path for route in api.ROUTES}
    for route in api.ROUTES:
        operation = description["paths"][route.path][route.method.lower()]
        body = bodies.get(operation["operationId"])
        reply = web.ask(route.method, route.path.format(id=request), route.status, json=body)
        schema = operation["responses"][str(route.status)]["content"]["application/json"]["schema"]
        jsonschema_rs.validate(schema | {"components": description["components"]}, reply.json)


def test_a_dry_run_hands_nothing_to_a_daemon_that_acts(web_of):
    web = web_of(run={"dry_run": True})
    assert "dry run" in web.post("/v1/wake", 409, hosts=["a"])["error"]["message"]


def test_an_aggregate_means_the_hosts_that_it_has_now(web_of):
    web = web_of(*(host(name, aggregates=("rack",)) for name in "ab"))
    web.rig.cloud.change_host("a", aggregates=())
    assert web.post("/v1/drain/preview", hosts=["rack"])["hosts_named"] == ["b"]
    for path in ("/v1/drain", "/v1/wake"):
        assert web.post(path, 202, hosts=["rack"])["hosts"] == ["b"]


def test_a_program_gets_no_old_hosts_and_a_person_gets_them_with_a_warning(web):
    web.seen.error = "Nova is down."
    for path in ("/v1/hosts", "/v1/capacity"):
        assert "Nova is down." in web.get(path, 503)["error"]["message"]
    assert "moacs cannot read the cloud." in web.get("/hosts")


def test_an_approved_plan_that_cannot_run_is_an_event(web):
    web.post("/v1/plan/approve", id=(id_ := web.get("/v1/plan")["id"]))
    web.rig.cloud.change_server("a1", locked=True)
    web.rig.run()
    (dropped,) = (e for e in web.get("/v1/history")["events"] if e["kind"] == "plan.dropped")
    assert (dropped["subject"], "locked" in dropped["text"]) == (id_, True)
