"""Tokens, the policy, sessions, and what keeps a browser safe."""

import re

import pytest

from adapters.errors import InputError
from adapters.fake.server import Outage
from adapters.openstack.client.keystone import Keystone
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.web.policy import Policy, Right
from tests.support.clouds import cloud
from tests.support.web import GUARDED, WITHOUT_A_TOKEN, text_of, token_of

FORMS = [path for method, path in GUARDED if method == "POST" and not path.startswith("/v1/")]


def test_every_route_refuses_a_bad_token_and_a_tenant(web):
    served = {rule.rule.replace("<id>", "0") for rule in web.app.flask.url_map.iter_rules()}
    assert served == {path for _, path in GUARDED} | WITHOUT_A_TOKEN
    tenant, revoked = token_of(web.fake, "member"), token_of(web.fake)
    web.get("/v1/status")
    web.ask("GET", "/v1/status", token=revoked)
    del web.fake.tokens[revoked]
    web.fake.token_age = 4000
    expired = token_of(web.fake)
    for method, path in GUARDED:
        for token in ("", "nonsense", "ü b", revoked, expired):
            assert "Keystone" in web.ask(method, path, 401, token).headers["WWW-Authenticate"]
        assert "<nav" not in web.ask(method, path, 403, tenant).text
    for path in WITHOUT_A_TOKEN:
        web.ask("GET", path, token="")
    assert (web.rig.held(Kind.PAUSED), web.rig.journal.requests.next()) == (set(), None)


def test_a_policy_file_gives_a_role_only_the_named_rights(web_of, tmp_path):
    (file := tmp_path / "policy.yaml").write_text(
        'on_call: "role:on-call"\n"moacs:read": "rule:on_call"\n"moacs:pause": "rule:on_call"'
    )
    web = web_of(policy=str(file))
    web.token = token_of(web.fake, "on-call")
    assert web.post("/v1/pause") == {"paused": True}
    assert "moacs:resume" in web.post("/v1/resume", 403)["error"]["message"]
    page = web.ask("GET", "/host?name=a").text
    assert ("Paused" in page, 'id="resume"' in page, 'id="preview"' in page) == (True, False, False)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ('"moacs:raed": "role:x"', "Did you mean 'moacs:read'"),
        ('"moacs:read": "role:x or"', "moacs:read is not valid"),
        ('"moacs:read": "admin"', "moacs:read is not valid"),
        ('"moacs:read": "rule:missing"', "does not exist"),
        ('"moacs:read": "project_id:100%"', "moacs:read is not valid"),
        ('"moacs:read":', "expected YAML"),
        ("- a list", "expected YAML"),
        ("{", "expected YAML"),
    ],
)
def test_a_policy_file_with_a_mistake_is_refused(tmp_path, text, says):
    (file := tmp_path / "policy.yaml").write_text(text)
    with pytest.raises(InputError, match=says):
        Policy(str(file))


def test_a_daemon_that_may_not_check_tokens_lets_each_token_check_itself(serve):
    fake = serve(cloud())
    user = Keystone(fake.api("reader").connection).check(token_of(fake))
    assert (user.name, Policy("").rights_of(user)) == ("admin", set(Right))
    assert user.token not in repr(user)


def test_an_outage_of_keystone_is_not_a_wrong_token_and_keeps_the_session(web):
    web.sign_in()
    web.fake.outages.append(Outage(".*/identity", times=2))
    assert "cannot ask Keystone" in web.get("/v1/status", 503)["error"]["message"]
    assert [web.client.get("/").status_code for _ in range(2)] == [503, 200]


def test_a_form_needs_the_csrf_token_of_its_own_session_and_the_api_takes_no_cookie(web):
    before = web.csrf()
    assert web.client.post("/sign-in", data={"user": "admin"}).status_code == 403
    assert web.sign_in().status_code == 303
    for path in FORMS:
        for form in ({}, {"csrf": before}):
            assert web.client.post(path, data=form).status_code == 403
    assert web.client.post("/v1/pause").status_code == 401
    assert not web.rig.held(Kind.PAUSED)
    web.client.post("/pause", data={"csrf": web.csrf("/")})
    assert web.rig.held(Kind.PAUSED)


def test_the_cookie_has_no_token_and_signing_out_ends_both(web):
    web.get("/v1/status")  # so that the daemon has its own token
    cookie = web.sign_in().headers["Set-Cookie"]
    assert set(cookie.split("; ")[1:]) == {"HttpOnly", "SameSite=Lax"}
    *_, token = web.fake.tokens
    with web.app.flask.test_request_context(headers={"Cookie": cookie.partition(";")[0]}) as seen:
        assert "id" in seen.session and token not in str(dict(seen.session))
    web.client.post("/sign-out", data={"csrf": web.csrf("/")})
    assert token not in web.fake.tokens
    web.client.set_cookie("moacs", cookie.partition(";")[0].removeprefix("moacs="))
    assert web.client.get("/").status_code == 401


def test_a_wrong_password_and_a_tenant_get_no_session(web):
    form = {"user": "admin", "password": "sesame", "csrf": web.csrf()}
    refused = web.client.post("/sign-in", data=form)
    assert (refused.status_code, "sesame" in refused.text) == (401, False)
    assert "needs the admin role" in text_of(web.sign_in("member"))
    assert web.client.get("/").status_code == 401


@pytest.mark.parametrize(
    ("back", "expected"),
    [
        ("host%3Fname%3Da", "./host?name=a"),
        ("//evil.example", "./"),
        ("https://evil.example", "./"),
        ("plan%3F%0D%0ASet-Cookie:a", "./"),
    ],
)
def test_after_the_sign_in_only_a_page_of_moacs_follows(web, back, expected):
    assert web.sign_in(path=f"/sign-in?back={back}").headers["Location"] == expected


def test_a_public_url_gives_the_sub_path_and_a_secure_cookie(web_of):
    web = web_of(api={"url": "https://ops.example.com/tools/moacs/"})
    assert "; Secure" in web.client.get("/tools/moacs/sign-in").headers["Set-Cookie"]
    assert web.client.get("/tools/moacs").headers["Location"] == "./moacs/"
    for prefix in ("", "/tools/moacs"):
        assert web.ask("GET", f"{prefix}/v1/status").json["paused"] is False
        links = re.findall(r'(?:href|action)="(.*?)"', web.ask("GET", f"{prefix}/hosts").text)
        assert len(links) > 10 and not [link for link in links if link.startswith(("/", "http"))]


def test_each_answer_has_a_strict_security_policy(web):
    for path, token in (("/", None), ("/", ""), ("/v1/status", None), ("/nothing", None)):
        headers = web.ask("GET", path, None, token).headers
        policy = headers["Content-Security-Policy"]
        assert policy.startswith("default-src 'none';") and "frame-ancestors 'none'" in policy
        assert ("unsafe" in policy, headers["Cache-Control"]) == (False, "no-store")


def test_a_large_request_is_refused_before_keystone_is_asked(web):
    calls = len(web.fake.calls)
    for path in ("/v1/pause", "/sign-in"):
        assert "64 KiB" in web.ask("POST", path, 413, data=b" " * 70_000).text
    chunked = {"wsgi.input_terminated": True, "HTTP_TRANSFER_ENCODING": "chunked"}
    web.ask("POST", "/v1/pause", 413, data=b"{}" + b" " * 70_000, environ_overrides=chunked)
    assert len(web.fake.calls) == calls


def test_signing_out_works_while_keystone_is_down(web):
    web.sign_in()
    form = {"csrf": web.csrf("/")}
    web.fake.outages.append(Outage(".*/identity"))
    assert "The action failed" in text_of(web.client.post("/pause", data=form))
    assert web.client.post("/sign-out").status_code == 403
    assert web.client.post("/sign-out", data=form).status_code == 303
    web.fake.outages.clear()
    assert web.client.get("/").status_code == 401
