"""The API in a real process: TLS, its settings, and the demo."""

import json
import signal
import socket
import ssl
from contextlib import ExitStack
from pathlib import Path

import pytest
import requests

from tests.lab.common import eventually
from tests.support.clouds import cloud, spread
from tests.support.processes import (
    MOACS,
    inline,
    inline_json,
    make_certificate,
    quick_conf,
    running,
)
from tests.support.web import WebDaemon, token_of


def test_tls_outlasts_silent_clients_a_renewal_and_a_bad_reload(serve, tmp_path):
    daemon = WebDaemon(tmp_path, token_of(serve(cloud(*spread(1)))))
    make_certificate(tmp_path)
    daemon.url, daemon.session.verify = daemon.url.replace("http", "https"), tmp_path / "cert"
    conf = daemon.configure(f"cert_file = {tmp_path}/cert\nkey_file = {tmp_path}/key")
    address = "127.0.0.1", daemon.api_port
    with socket.create_server(address) as rival, daemon.started(conf), ExitStack() as stack:
        eventually(lambda: "cannot listen" in str(inline_json("status", *conf)["warnings"]))
        rival.close()
        eventually(lambda: daemon.logs("Serving the API and the web page"))
        for _ in range(30):
            stack.enter_context(socket.create_connection(address))
        assert "; Secure" in daemon.session.get(daemon.url, timeout=9).headers["Set-Cookie"]
        make_certificate(tmp_path)
        daemon.process.send_signal(signal.SIGHUP)
        new = (tmp_path / "cert").read_text()
        eventually(lambda: ssl.get_server_certificate(address) == new)
        (tmp_path / "key").write_text("not a key")
        daemon.process.send_signal(signal.SIGHUP)
        daemon.session.close()
        eventually(lambda: "key_file" in str(daemon.get("v1/status")["warnings"]))
        with ssl.create_default_context(cadata=new).wrap_socket(
            socket.create_connection(address, 9), server_hostname="127.0.0.1"
        ) as client:  # the answer must not wait for the body
            client.send(b"POST /v1/pause HTTP/1.1\r\nHost: a\r\nContent-Length: 9999999999\r\n\r\n")
            assert client.recv(100).startswith(b"HTTP/1.1 413")
        daemon.process.terminate()
        assert daemon.process.wait(30) == 0


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("[api]\nlisten = 9184", "an address and a port"),
        ("[api]\nlisten = 127.0.0.1:1\ncert_file = /nowhere", "No such file"),
        ("[api]\nlisten = 127.0.0.1:1\npolicy_file = /nowhere", "/nowhere"),
        ("[api]\nurl = ops.example.com", "https://"),
        ("[notify]\nwebhook = sesame", "http://"),
        ("[notify]\nurls = sesame", "entry 1"),
        ("[notify]\nsummary_time = 25:00", "08:00"),
    ],
)
def test_check_config_finds_a_mistake_and_quotes_no_secret(tmp_path, text, says):
    said = inline("check-config", *quick_conf(tmp_path, text), status=2).stderr
    assert says in said and "sesame" not in said


def test_check_config_names_the_missing_extra_and_warns_of_plain_http(tmp_path, monkeypatch):
    conf = quick_conf(tmp_path, "[api]\nlisten = 192.0.2.1:9184")
    assert "without encryption" in inline("check-config", *conf).stderr
    monkeypatch.setattr("moacs_operator.daemon.web.find_spec", lambda _: None)
    assert "moacs-operator[api]" in inline("check-config", *conf, status=2).stderr


def test_the_demo_has_a_past_and_a_plan_and_ignores_the_shells_cloud(tmp_path, monkeypatch):
    monkeypatch.setenv("OS_REGION_NAME", "elsewhere")
    monkeypatch.setenv("OS_CLOUD", "prod")
    with running([MOACS, "demo", "--web", "-f", "json"], log := tmp_path / "log") as process:
        login = eventually(lambda: log.read_text().endswith("}\n") and json.loads(log.read_text()))
        session = requests.Session()
        session.trust_env = False
        csrf = session.get(login["url"]).text.partition('name="csrf" value="')[2].partition('"')[0]
        session.post(login["url"] + "sign-in", login | {"csrf": csrf})
        eventually(lambda: "waits for approval" in session.get(login["url"]).text)
        assert "Saved 0.0" not in (saved := session.get(login["url"] + "savings").text)
        assert "Saved " in saved
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 0


def test_previews_leave_no_connections_open(serve, tmp_path):
    fake = serve(cloud(*spread(*[1] * 10)))
    daemon = WebDaemon(tmp_path, token_of(fake))
    with daemon.started(daemon.configure()):

        def files_after(previews):
            for _ in range(previews):
                daemon.post("v1/drain/preview", hosts=["a*"])
            return len(list(Path(f"/proc/{daemon.process.pid}/fd").iterdir())), len(fake.tokens)

        (files, logins), (later_files, later_logins) = files_after(2), files_after(8)
    assert (later_files < files + 25, later_logins) == (True, logins)
