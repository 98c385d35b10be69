"""The web page of a real daemon, in headless Chromium."""

from contextlib import ExitStack

import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By

from adapters.clock import SystemClock
from adapters.fake.sample import sample_cloud
from moacs_operator.journal.database import Database
from moacs_operator.journal.store import Journal
from moacs_operator.policy.cloud.holds import Hold, Kind
from tests.lab.common import eventually, free_port
from tests.support.browser import Visitor, chromium
from tests.support.clouds import cloud, host, server, spread
from tests.support.processes import make_certificate, running
from tests.support.web import HOSTILE, WebDaemon, token_of

pytestmark = pytest.mark.real

PAGES = "", "hosts", "plan", "capacity", "history", "savings"


@pytest.fixture
def visit(serve, tmp_path):
    """Starts a daemon on this cloud, and opens its page."""
    with ExitStack() as stack:

        def start(snapshot, settings="", seconds=0.05):
            fake = serve(snapshot, seconds)
            daemon = WebDaemon(tmp_path, token_of(fake))
            daemon.conf = daemon.configure(settings)
            stack.enter_context(daemon.started(daemon.conf))
            daemon.waiting_plan()
            visitor = Visitor(stack.enter_context(chromium(tmp_path)), daemon.url)
            visitor.fake, visitor.daemon = fake, daemon
            visitor.password = fake.credentials()["password"]
            visitor.open()
            return visitor

        yield start


def hold(folder, *holds):
    Journal(Database(folder / "state" / "journal.sqlite"), SystemClock()).hold(*holds)


def test_an_operator_uses_every_page_and_action(visit, tmp_path):
    me = visit(cloud(*spread(2, 4, 0), server("vault", "b", 1, locked=True)), seconds=4)
    me.sign_in("wrong")
    me.sees("Keystone refused")
    me.sign_in(me.password)
    me.click(".verdict .button")
    me.sees("Before: 2 of 3 hosts have servers")
    me.click("#reject")
    me.sees("Rejected plan")
    me.click("#approve")  # of the next plan, which appears by itself
    me.click("#confirm")
    me.sees("of 2 migrations", "#now")
    me.sees("7 servers", ".tiles")
    me.sees("2 disabled", ".legend")
    me.click("nav [href=history]")
    me.fill(q="a1")
    me.click(".search button")
    me.sees("Reason: to empty a.", "#answer")
    me.click("#answer [href$='name=b']")
    me.sees("vault is locked", "#reasons")
    me.click("#preview")
    me.sees("vault", "#remaining")
    me.click(".actions a")
    me.fill(reason="new disks")
    me.browser.find_element(By.TAG_NAME, "summary").click()
    me.browser.find_element(By.NAME, "locked").click()
    me.click("#preview")
    assert me.text("h1") == "Drain b with 7 migrations?", me.text()
    assert me.fake.cloud.hosts["b"].enabled
    me.fake.cloud.migrate_seconds = lambda _: 0.05
    twice = "window.isOld = true; for (_ of '12') document.querySelector('#confirm').click()"
    me.browser.execute_script(twice)
    me.await_page()
    me.sees("Done: 7 migrations", "#outcome")
    me.click("h1 a")
    me.click("#wake")
    me.sees("new disks")
    me.click("#confirm")
    me.sees("Done: 1 host enabled", "#outcome")
    me.click("nav [href=capacity]")
    me.fill(flavor="16x1024")
    me.click(".search button")
    me.sees("16x1024", "#fits table")
    me.click("nav [href=savings]")
    me.sees("Hours disabled")
    me.click("#pause")
    assert me.browser.current_url.endswith("/savings")
    me.click("#resume")
    me.sees("admin paused moacs")
    me.click("#confirm")
    hold(tmp_path, Hold(Kind.COLD_FAULT, "", "It failed"))
    me.sees("1 alarm needs your attention")
    me.click(".alarm .button")
    me.click("#confirm")
    me.sees("All is well")
    actions = [
        e["code"] or e["kind"] for e in me.daemon.get("v1/events")["events"] if e["user"] == "admin"
    ]
    assert (
        " ".join(actions)
        == "reject approve drain done wake pause resume clear cold-migration-fault"
    )
    me.click("#sign-out")
    me.open("hosts")
    assert (me.text("h1"), me.complaints()) == ("Sign in with Keystone", [])


def test_the_page_says_when_the_session_or_the_daemon_has_ended(visit):
    me = visit(cloud(*spread(1, 3)))
    me.browser.find_element(By.TAG_NAME, "summary").click()
    me.fill(id="admin", secret=me.password)
    me.click("#by-application")
    me.open("host?name=a")
    me.fake.tokens.clear()
    me.sees("Your session has ended", "#lost")
    me.click("#pause")
    me.sees("Your last action was not carried out")
    me.sign_in(me.password)
    assert (me.text("h1").split()[0], me.count("#pause")) == ("a", 1)
    me.daemon.process.terminate()
    me.sees("The daemon does not answer", "#lost")
    assert me.browser.title.startswith("Not up to date")
    me.daemon.process.wait(60)
    with me.daemon.started(me.daemon.conf):
        me.sees("Your session has ended", "#lost")
        me.click("#again")
        me.sign_in(me.password)
        assert me.text("h1").split()[0] == "a"


def test_the_keyboard_is_enough_and_keeps_its_place_when_the_page_changes(visit):
    me = visit(cloud(*spread(1, 3)))

    def press(*keys):
        ActionChains(me.browser).send_keys(*keys).perform()

    def focus():
        return me.browser.execute_script("return document.activeElement.innerText")

    def follow(text):
        for _ in range(40):
            if not focus().startswith(text):
                press(Keys.TAB)
        me.browser.execute_script("window.isOld = true")
        press(Keys.ENTER)
        me.await_page()

    press("admin", Keys.TAB, me.password)
    follow("")
    follow("Hosts")
    while not focus().startswith("b"):
        press(Keys.TAB)
    me.fake.cloud.add_server(server("new", "b"))
    me.sees("4 servers", "#map")
    assert focus().startswith("b")
    follow("b")
    me.fill(reason="half a senten")
    me.fake.cloud.delete_server("new")
    eventually(lambda: me.count("#list tbody tr") == 3)
    assert me.browser.switch_to.active_element.get_attribute("value") == "half a senten"
    me.open()
    follow("Pause")
    me.sees("moacs is paused")


def test_hostile_and_long_names_stay_text_and_fit_a_phone(visit, tmp_path):
    name = HOSTILE + "w" * 100
    hosts = [host(name + n, zone=name, aggregates=(name,)) for n in "ab"]
    me = visit(cloud(*hosts, *(server(n, name + n, name=name, flavor=name) for n in "ab")))
    hold(tmp_path, Hold(Kind.SERVER_QUARANTINE, name, name))
    me.sign_in(me.password)
    me.look(360)

    def check():
        assert (me.count("img"), me.fits()) == (0, True), me.browser.current_url

    for page in PAGES:
        me.open(page)
        check()
    me.open("hosts")
    for selector in (".tile", "#preview", "#confirm"):
        me.click(selector)
        assert name in me.text("h1")
        check()
    assert me.complaints() == []


def test_a_thousand_hosts_fit_a_desktop_and_a_phone_in_light_and_dark(visit):
    me = visit(sample_cloud(1000, 3000, 40))
    me.sign_in(me.password)
    colours = set()
    for width, scheme in ((1280, "light"), (360, "dark")):
        me.look(width, scheme)
        for page in PAGES:
            me.open(page)
            assert (me.count("#pause"), me.fits()) == (1, True), page
        colours.add(me.browser.execute_script("return getComputedStyle(document.body).color"))
    me.open("hosts")
    assert (me.count(".dots a"), me.count("#list tbody tr"), len(colours)) == (1000, 100, 2)
    assert me.text("#map").split()[2:5] == ["rack-1", "rack-2", "rack-3"]
    me.click(".pager a")
    me.sees("101 to 200 of 1,000")
    me.click("#map h3 a")
    assert (me.count(".tile"), me.complaints()) == (40, [])


@pytest.mark.parametrize("slash", ["", "/"], ids=["passed on", "removed"])
def test_nginx_serves_it_with_tls_under_a_sub_path(visit, tmp_path, slash):
    url = f"https://127.0.0.1:{(port := free_port())}/moacs/"
    me = visit(cloud(*spread(1, 3)), f"url = {url}")
    make_certificate(tmp_path)
    folders = (
        f"{each}_temp_path tmp;" for each in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (tmp_path / "nginx.conf").write_text(
        f"daemon off; master_process off; pid pid; events {{}} http {{ {' '.join(folders)}"
        f"access_log off; server {{ listen 127.0.0.1:{port} ssl; ssl_certificate cert;"
        "ssl_certificate_key key;"
        f"location /moacs/ {{ proxy_pass http://127.0.0.1:{me.daemon.api_port}{slash}; }} }} }}"
    )
    command = ["/usr/sbin/nginx", "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr"]
    with running(command, tmp_path / "nginx.log", port):
        me.browser.delete_all_cookies()
        me.url = url
        me.open("plan")
        me.sign_in(me.password)
        me.click("#pause")
        assert (me.browser.current_url, me.count("#resume")) == (f"{url}plan", 1)
        (cookie,) = me.browser.get_cookies()
        assert (cookie["path"], cookie["secure"], cookie["httpOnly"]) == ("/moacs", True, True)


def test_a_selection_or_a_half_typed_search_does_not_keep_old_facts_on_the_page(visit, tmp_path):
    me = visit(cloud(*spread(2, 4)))
    me.sign_in(me.password)
    ActionChains(me.browser).double_click(me.browser.find_element(By.TAG_NAME, "h1")).perform()
    hold(tmp_path, Hold(Kind.COLD_FAULT, "", "It failed"))
    me.sees("1 alarm needs your attention")
    me.open("plan")
    me.fill(q="a")
    me.fake.cloud.delete_server("a1")
    me.sees("with 1 migration")
    assert (me.count("#moves tbody tr"), "1 alarm" in me.text("header")) == (1, True)
