"""A password in a URL of the configuration is used as it is written, and is never shown."""

import base64
import socket

import pytest
import requests
import sqlalchemy
from hypothesis import given
from hypothesis import strategies as st

from adapters.errors import CloudError, SecretUrl, without_secrets
from moacs_operator.journal.database import Database, JournalError
from moacs_operator.runtime.lock import LockError, open_lock
from tests.support.clouds import cloud, configured, spread
from tests.support.load_history import measure
from tests.support.processes import inline

PASSWORDS = [
    *(f"open{odd}sesame" for odd in [*"@ /?#:%&=[]\\\"'\té€", "@@", "://", "@ ", "%40"]),
    "1234/sesame",
    "open@sesame:12/x",
    "open@sesame?x=y",
    "[open]@sesame",
]


@pytest.fixture(autouse=True)
def asked(monkeypatch):
    """The hosts that were looked up. None is found, so nothing is sent."""
    hosts = []

    def no_such_name(host, *_, **__):
        hosts.append(host)
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    monkeypatch.setattr(socket, "getaddrinfo", no_such_name)
    monkeypatch.setattr("redis.retry.sleep", lambda _: None)
    return hosts


def journal_error(url):
    with pytest.raises(JournalError) as error, Database(url).transaction():
        pass
    return str(error.value)


def lock_error(url):
    with pytest.raises(LockError) as error:
        open_lock(configured(state={"lock_url": url})).acquire()
    return str(error.value)


def is_hidden(text):
    return "open" not in text and "sesame" not in text


@pytest.mark.parametrize(
    ("error_of", "url"),
    [
        (journal_error, "mysql+pymysql://moacs:{}@localhost/moacs"),
        (lock_error, "redis://:{}@localhost:1?timeout=1"),
        (lock_error, "etcd3+http://moacs:{}@localhost:1"),
    ],
)
def test_an_error_names_the_right_server_and_no_password(error_of, url, asked):
    for password in PASSWORDS:
        said = error_of(url.format(password))
        assert is_hidden(said)
        if "?x=" not in password:  # the text can be read in two ways, so no host is shown
            assert url.format("***") in said
    assert set(asked) - {"127.0.0.1"} == {"localhost"}  # other tests' threads may still run


@pytest.mark.parametrize(
    ("error_of", "url"),
    [
        (journal_error, "mysql+pymysql://localhost/moacs?user=moacs&password={}"),
        (lock_error, "redis://localhost:1?sentinel_password={}"),
    ],
)
def test_a_password_among_the_options_is_hidden_too(error_of, url):
    for password in [*PASSWORDS, "open&sesame=1"]:
        assert is_hidden(error_of(url.format(password)))


def test_a_password_with_no_colon_before_it_is_hidden():
    assert is_hidden(lock_error("redis://open sesame@localhost:1"))


@pytest.mark.parametrize("password", ["open #sesame", "x@open ;sesame", "x@open.sesame #"])
def test_a_password_that_a_comment_cuts_short_is_in_no_output(password, serve, tmp_path):
    serve(cloud(*spread(1)))
    conf = tmp_path / "moacs.conf"
    for option, scheme, command in (
        ("journal_url", "mysql+pymysql", "status"),
        ("lock_url", "redis", "restore"),
    ):
        conf.write_text(f"[state]\n{option} = {scheme}://moacs:{password}@localhost:1/0\n")
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(socket, "getaddrinfo", only_loopback)
            done = inline(command, "--config-file", conf, status=None)
        assert done.exit_code
        assert is_hidden(done.stdout + done.stderr)


def only_loopback(host, *rest, look_up=socket.getaddrinfo, **more):
    if host != "127.0.0.1":
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
    return look_up(host, *rest, **more)


def test_prometheus_gets_the_whole_password_at_the_right_address(monkeypatch):
    sent = []

    def refuse(_, request, **__):
        sent.append(request)
        raise requests.ConnectionError(request.url)

    monkeypatch.setattr(requests.Session, "send", refuse)
    for password in PASSWORDS:
        with pytest.raises(CloudError) as error:
            measure({"url": f"http://me:{password}@localhost:1/prefix/"})
        assert is_hidden(str(error.value))
        assert sent[-1].url == "http://localhost:1/prefix/api/v1/query"
        login = base64.b64decode(sent[-1].headers["Authorization"].split()[1]).decode()
        assert login == f"me:{password.replace('%40', '@')}"


@given(st.lists(st.sampled_from([*"@ /?#:&=[]é1.", "sesame"]), min_size=1).map("".join))
def test_any_password_is_parted_from_its_address(password):
    url = SecretUrl(f"mysql://moacs:{password}@controller:3306/moacs")
    assert "sesame" not in url.name
    if "=" not in password:  # with one, the text may also be an address and its options
        parsed = sqlalchemy.make_url(url.escaped)
        assert (parsed.password, parsed.host) == (password, "controller")


@pytest.mark.parametrize(
    "url",
    [
        "sqlite:////var/lib/a@b:c/journal",
        "redis://controller:7000?namespace=east",
        "etcd3+https://[::1]:2379",
        "mysql+pymysql:///moacs?unix_socket=/run/mysqld@1/socket",
    ],
)
def test_a_url_without_a_password_is_unchanged(url):
    assert (SecretUrl(url).name, SecretUrl(url).escaped) == (url, url)


def test_a_url_within_other_text_loses_its_password():
    for password in PASSWORDS:
        assert is_hidden(without_secrets(f"Not 'redis://me:{password}@localhost:1'."))
    said = "Cannot reach http://controller:8774/v2.1 as admin@example.org."
    assert without_secrets(said) == said
