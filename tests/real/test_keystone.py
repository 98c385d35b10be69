"""Who may use the API and the web page, with real Keystone and Nova."""

import json
import re
from datetime import UTC, datetime, timedelta

import pytest
import requests

from adapters.openstack.client.credentials import connect
from adapters.openstack.client.keystone import Keystone, NotSignedIn
from tests.lab.common import Admin, eventually
from tests.support.processes import inline_json
from tests.support.stages import real_nova
from tests.support.web import GUARDED, WebDaemon

pytestmark = pytest.mark.real


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with real_nova(tmp_path_factory.mktemp("lab"), 3) as stage:
        settings = json.loads(stage.clouds_yaml.with_name("lab.json").read_text())
        stage.password, stage.admin = (
            settings["password"],
            Admin(settings["urls"], settings["password"]),
        )
        yield stage


def connection(lab, user="admin", **auth):
    entry = json.loads(lab.clouds_yaml.read_text())["clouds"][f"lab-{user}"]
    if auth:
        auth["auth_url"] = entry["auth"]["auth_url"]
        entry = {"auth_type": "v3applicationcredential", "auth": auth}
    return connect(None, 30, only=entry)


def token_of(lab, user="admin", **auth):
    return connection(lab, user, **auth).session.get_token()


def application(lab, **fields):
    path = f"/users/{connection(lab).session.get_user_id()}/application_credentials"
    body = {"application_credential": {"name": str(datetime.now(UTC)), **fields}}
    made = lab.admin.call("POST", "identity", path, body)["application_credential"]
    return {
        "application_credential_id": made["id"],
        "application_credential_secret": made["secret"],
    }


@pytest.fixture
def daemon(nova, tmp_path):
    for host in ("cmp001", "cmp002", "cmp002"):
        nova.boot(host)
    daemon = WebDaemon(tmp_path, token_of(nova))
    daemon.conf = daemon.configure()
    with daemon.started(daemon.conf):
        yield daemon


def test_every_route_refuses_a_missing_expired_or_revoked_token_and_a_tenant(lab, daemon):
    def status(method, path, token):
        headers = {"X-Auth-Token": token}
        return daemon.session.request(method, daemon.url + path[1:], headers=headers).status_code

    soon = datetime.now(UTC) + timedelta(seconds=10)  # a token ends with its credential
    expired = token_of(lab, **application(lab, expires_at=f"{soon:%FT%T}"))
    revoked, tenant = token_of(lab), token_of(lab, "demo")
    assert [status("GET", "/v1/status", token) for token in (expired, revoked)] == [200, 200]
    Keystone(connection(lab)).revoke(revoked)
    eventually(lambda: datetime.now(UTC) > soon + timedelta(seconds=1))
    tokens = None, "gAAAAnonsense", expired, revoked, tenant, token_of(lab, "admin-reader")
    found = {route: [status(*route, token) for token in tokens] for route in GUARDED}
    assert found == {route: [401, 401, 401, 401, 403, 403] for route in GUARDED}


def test_people_sign_in_and_their_actions_reach_nova_under_their_names(lab, daemon):
    def sign_in(**form):
        browser = requests.Session()
        browser.trust_env = False
        csrf = re.search(r'name="csrf" value="(.*?)"', browser.get(daemon.url).text)[1]
        return browser.post(f"{daemon.url}sign-in", form | {"csrf": csrf})

    domain = lab.admin.create("domain", name="staff")
    user = lab.admin.create("user", name="åsa", password="pä ss", domain_id=domain)
    (role,) = lab.admin.call("GET", "identity", "/roles?name=admin")["roles"]
    lab.admin.call(
        "PUT", "identity", f"/projects/{lab.admin.project}/users/{user}/roles/{role['id']}"
    )
    id_, secret = application(lab).values()
    for expected, form in (
        (200, {"user": "admin", "password": lab.password}),
        (200, {"id": id_, "secret": secret}),
        (401, {"id": id_, "secret": "wrong"}),
        (401, {"id": "unknown", "secret": "wrong"}),
        (401, {"user": "admin", "password": "wrong"}),
        (401, {"user": "", "password": ""}),
        (401, {"user": "demo", "password": lab.password}),
        (403, {"user": "demo", "password": lab.password, "project": "demo"}),
    ):
        assert sign_in(**form).status_code == expected, form
    page = sign_in(user="åsa", password="pä ss", domain="staff", project_domain="Default")
    assert "åsa@staff" in page.text
    daemon.post("v1/plan/approve", id=daemon.waiting_plan()["id"])
    eventually(lambda: [h["servers"] for h in daemon.get("v1/hosts")["hosts"]] == [0, 3, 0])
    assert len(daemon.carry_out("drain", "cmp002")["moved"]) == 3
    eventually(lambda: daemon.get("v1/hosts") == inline_json("hosts", *daemon.conf), 30)
    events = [(e["kind"], e["user"]) for e in daemon.get("v1/events")["events"] if e["user"]]
    assert events == [("approve", "admin"), ("command", "admin"), ("drain.ended", "admin")]


def test_a_read_only_daemon_checks_tokens_too_and_access_rules_are_not_ignored(lab):
    rules = [{"service": "compute", "method": "GET", "path": "/v2.1/servers"}]
    narrow = token_of(lab, **application(lab, access_rules=rules))
    for own in ("admin", "moacs-reader"):
        keystone = Keystone(connection(lab, own))
        assert keystone.check(token_of(lab)).name == "admin"
        for token in (narrow, "nonsense"):
            with pytest.raises(NotSignedIn):
                keystone.check(token)
