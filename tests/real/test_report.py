"""The report in headless Chromium."""

import pytest
from msgspec.structs import replace
from selenium.webdriver.common.by import By

from adapters.fake.sample import sample_cloud
from moacs_operator.config.options import Power
from moacs_operator.operations.savings import savings
from moacs_operator.report import savings_page
from moacs_operator.report.page import render
from tests.support.browser import chromium
from tests.support.clouds import cloud, decision, host, server, spread
from tests.support.over_time import live
from tests.support.rig import Rig

pytestmark = pytest.mark.real


@pytest.fixture
def show(tmp_path):
    with chromium(tmp_path) as browser:

        def load(page):
            (tmp_path / "plan.html").write_text(page, encoding="utf-8")
            browser.get((tmp_path / "plan.html").as_uri())
            return browser

        yield load


def count(browser, selector):
    script = (
        "return [...document.querySelectorAll(arguments[0])].filter(e => e.offsetParent).length"
    )
    return browser.execute_script(script, selector)


@pytest.mark.parametrize(("hosts", "rack"), [(10, 5), (1000, 40), (1000, 1000)])
def test_the_page_shows_every_host_and_move_and_fits_the_window_and_the_paper(show, hosts, rack):
    result = decision(sample_cloud(hosts, 3 * hosts, rack))
    browser, plan = show(render(result)), result.plan
    heading, figure = (browser.find_element(By.CSS_SELECTOR, s).text for s in ("h1", ".figures b"))
    assert f" {len(plan.released)} of {hosts:,} hosts with " in heading
    assert figure == f"{len(plan.released)} of {plan.released_bound}"
    assert count(browser, ".host") == 2 * hosts
    assert count(browser, "#blockers tbody tr") == len(plan.blockers) > 0
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    for media, width in (("screen", 1280), ("screen", 600), ("print", 720)):
        browser.set_window_size(width, 900)
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": media})
        assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")
    assert count(browser, "#moves tbody tr") == len(plan.migrations)
    assert browser.execute_script(
        "e = document.querySelector('.scroll'); return e.scrollHeight == e.clientHeight"
    )


def test_the_search_narrows_the_moves(show):
    result = decision(sample_cloud())
    browser, move = show(render(result)), result.plan.migrations[3]
    browser.find_element(By.ID, "search").send_keys(f"{move.source.upper()} {move.server[:8]}")
    assert count(browser, "#moves tbody tr") == 1
    assert browser.find_element(By.ID, "shown").text == f"1 of {len(result.plan.migrations)} shown"


def test_names_from_the_cloud_stay_text(show):
    name = '"></div></script><img src=x onerror="document.title=1">{{7*7}}'
    hosts = [host(name + n, aggregates=(name,)) for n in "ab"]
    guests = [server(name + h.name, h.name, name=name) for h in hosts]
    browser = show(render(decision(replace(cloud(*hosts, *guests), notes=(name,)))))
    assert (browser.find_elements(By.TAG_NAME, "img"), browser.title) == ([], "Consolidation plan")
    assert name in browser.find_element(By.ID, "moves").text


def test_the_savings_page_plots_hosts_on_above_demand_and_keeps_names_as_text(show, tmp_path):
    name = "<img src=x>"
    rig = Rig(cloud(host(name), *spread(3, 0, 0, 0, 0, 0, 0)), power={"driver": "ironic"})
    for day in range(3):
        live(rig, 14, cycle_minutes=30)
        for number in range(2 + day):
            on = min(h for h in rig.cloud.hosts.keys() - rig.disabled if not rig.cloud.residents[h])
            rig.cloud.add_server(server(f"new{number}", on, 14))
            live(rig, 2, cycle_minutes=30)
        for number in range(2 + day):
            rig.cloud.delete_server(f"new{number}")
    saved = savings(rig.journal, Power(), price=0.2, carbon=0.3)
    browser = show(savings_page.render(saved, rig.journal.energy.hours(saved.since, saved.until)))
    assert f"{saved.kwh:.1f} kWh" in browser.find_element(By.TAG_NAME, "h1").text
    on, demand = (browser.find_element(By.CSS_SELECTOR, f"path.{c}").rect for c in ("on", "demand"))
    assert on["y"] < demand["y"] and min(on["height"], demand["height"]) > 50
    assert name in browser.find_element(By.ID, "hosts").text
    for width in (600, 1280):
        browser.set_window_size(width, 1100)
        assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")
    browser.save_screenshot(tmp_path / "savings.png")
