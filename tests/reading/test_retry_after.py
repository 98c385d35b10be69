"""A proxy or a service asks for a pause, with `Retry-After`. The pauses are simulated."""

import json
import math
import time
from concurrent.futures import ThreadPoolExecutor
from email.utils import formatdate

import pytest

from adapters.errors import CloudError, Unavailable, Unclear
from adapters.fake.server import Outage
from adapters.openstack.client import rate_limit
from adapters.openstack.writer import OpenStackWriter
from adapters.power.ironic import IronicPower
from moacs_operator.runtime.control import Control
from moacs_operator.wiring import Site
from tests.support.clouds import DEFAULTS, OURS, cloud, host, server, spread
from tests.support.processes import inline, quick_conf

LIST, CREATE = ("compute", "/os-aggregates"), {"aggregate": {"name": "moacs-draining"}}


class Time:
    """The machine's time is a day wrong, to show that a date counts from the server's own."""

    seconds = 0.0

    def monotonic(self):
        return self.seconds

    def sleep(self, seconds):
        self.seconds += max(seconds, 1e-6)

    def time(self):
        return time.time() + 86_400


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    monkeypatch.setattr(rate_limit, "time", clock := Time())
    return clock


@pytest.fixture
def served(serve):
    return serve(cloud(*spread(1, 1)))


def sent(served):
    return sum(call.endswith("/os-aggregates") for call in served.calls)


def limit_rate(served, clock):
    """A proxy in front of the cloud allows 100 calls, and then answers 429 for ten seconds."""
    answer, calls, until = served.answer, 0, 0.0

    def limited(*request):
        nonlocal calls, until
        with served.lock:
            if (wait := until - clock.monotonic()) > 0:
                return 429, {"fault": {"message": "Later."}}, {"Retry-After": str(math.ceil(wait))}
            if (calls := calls + 1) % 100 == 0:
                until = clock.monotonic() + 10
        return answer(*request)

    served.answer = limited


def test_a_full_cloud_behind_a_rate_limit_gets_its_hosts_back(serve, clock, tmp_path):
    full = [each for n in range(70) for each in (host(f"h{n}"), server(f"s{n}", f"h{n}", 16))]
    served = serve(cloud(*full, *(host(f"z{n}", **OURS) for n in range(10))))
    limit_rate(served, clock)
    (conf := tmp_path / "moacs.conf").write_text("[usage]\nsource = none\n")
    done = inline("run", "--once", "--no-dry-run", "--config-file", conf)
    assert any(call[0] == "enable" for call in served.cloud.writes), done.stderr


@pytest.mark.parametrize("status", [429, 503])
@pytest.mark.parametrize(
    "call", ["GET .*/os-aggregates", "POST .*/tokens", "GET /compute(/v2.1)?/?$"]
)
def test_a_read_a_login_and_a_discovery_wait_and_try_again(served, clock, status, call):
    served.outages.append(Outage(call, status, times=5, retry_after="7"))
    assert "aggregates" in served.api(attempts=1).get(*LIST)
    assert clock.seconds == pytest.approx(35, abs=0.01)


@pytest.mark.parametrize(
    "date", [lambda at: formatdate(at, usegmt=True), lambda at: time.asctime(time.gmtime(at))]
)
def test_a_date_counts_from_the_time_of_the_server(served, clock, date):
    served.outages.append(Outage(".*/os-aggregates", 429, 1, retry_after=date(time.time() + 50)))
    served.api(attempts=1).get(*LIST)
    assert 10 < clock.seconds <= 50.01


@pytest.mark.parametrize("header", ["0", "-5", "Thu, 01 Jan 2015 00:00:00 GMT"])
def test_a_pause_that_is_over_already_still_lasts_a_second(served, clock, header):
    served.outages.append(Outage(".*/os-aggregates", 429, 1, retry_after=header))
    served.api(attempts=1).get(*LIST)
    assert clock.seconds == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("header", ["soon", "nan", "inf", "Thu, 99 Jan 99999 00:00:00 GMT"])
def test_a_malformed_header_is_ignored(served, clock, header):
    served.outages.append(Outage(".*/os-aggregates", 429, retry_after=header))
    with pytest.raises(Unavailable, match="answered 429 to GET"):
        served.api(attempts=1).get(*LIST)
    assert (clock.seconds, sent(served)) == (0, 1)


def test_a_long_pause_fails_at_once_and_holds_for_a_minute(served, clock):
    served.outages.append(Outage(".*/os-aggregates", 429, 1, retry_after="86400"))
    api = served.api()
    for _ in range(2):
        with pytest.raises(Unavailable, match=r"Nova .* wait 86,400 s\. Raise the rate limit"):
            api.get(*LIST)
    assert (clock.seconds, sent(served)) == (0, 1)
    clock.sleep(60)
    assert "aggregates" in api.get(*LIST)


def test_a_service_that_always_asks_for_a_pause_costs_two_minutes_in_all(served, clock):
    served.outages.append(Outage(".*/os-aggregates", 503, retry_after="30"))
    api = served.api()
    for _ in range(3):
        with pytest.raises(Unavailable, match="Check that it is up"):
            api.get(*LIST)
    assert 89 < clock.seconds <= 120.01


def test_a_pause_holds_for_other_threads_but_not_for_other_services(served, clock):
    served.outages.append(Outage(".*/os-aggregates", 503, 1, retry_after="20"))
    api = served.api()
    with pytest.raises(Unavailable):
        api.get_once(*LIST)
    api.get("placement", "/resource_providers")
    assert clock.seconds == 0
    with ThreadPoolExecutor(1) as pool:
        pool.submit(api.get, "compute", "/os-services").result()
    assert clock.seconds == pytest.approx(20, abs=0.01)


def test_a_write_is_sent_again_after_a_429_but_never_after_a_503(served):
    api = served.api()
    served.outages.append(Outage("POST .*/os-aggregates", 429, 1, retry_after="5"))
    api.write("compute", "POST", "/os-aggregates", CREATE)
    assert sent(served) == 2
    served.outages.append(Outage("POST .*/os-aggregates", 503, 1, retry_after="5"))
    with pytest.raises(Unclear):
        api.write("compute", "POST", "/os-aggregates", CREATE)
    assert sent(served) == 3


def test_a_write_that_may_not_wait_fails_and_is_not_sent_during_the_pause(served, clock):
    served.outages.append(Outage("POST .*/os-aggregates", 429, 1, retry_after="5"))
    api = served.api()
    for _ in range(2):
        with pytest.raises(Unavailable):
            api.write("compute", "POST", "/os-aggregates", CREATE, may_wait=False)
    assert (clock.seconds, sent(served)) == (0, 1)


def test_only_the_writes_that_wake_a_host_wait_for_a_pause(served):
    api = served.api()
    writer, power = OpenStackWriter(api), IronicPower(api, "{host}")
    for write in (
        lambda: writer.migrate("a1", "b"),
        lambda: writer.disable("a", "moacs: idle"),
        lambda: power.turn_off("a"),
    ):
        served.outages.append(Outage("(PUT|POST) /(compute|baremetal)", 429, 1, retry_after="5"))
        with pytest.raises(Unavailable):
            write()
    served.outages.append(Outage("PUT .*/os-services", 429, 1, retry_after="5"))
    writer.enable("a")
    assert [write[0] for write in served.cloud.writes] == ["enable"]


def test_a_request_to_stop_ends_the_wait(served, clock):
    served.outages.append(Outage(".*/os-aggregates", 429, retry_after="50"))
    site = Site(DEFAULTS, None, control := Control())
    control.stop_reason = "it was told to stop"
    with pytest.raises(Unavailable):
        site.api.get(*LIST)
    assert clock.seconds == 0


IRONIC = {"faultcode": "Client", "faultstring": "Node 1 is locked.", "debuginfo": "Traceback"}
GNOCCHI = {"cause": "Metrics can't being aggregated", "reason": "No granularity match"}


@pytest.mark.parametrize(
    ("body", "said"),
    [
        ({"error_message": json.dumps(IRONIC)}, "Node 1 is locked."),
        ({"error_message": IRONIC}, "Node 1 is locked."),
        ({"error_message": "Locked."}, "Locked."),
        ({"code": 400, "title": "Bad Request", "description": "Bad start."}, "Bad start."),
        (
            {"code": 400, "description": GNOCCHI | {"detail": [["m1", "mean"]]}},
            "Metrics can't being aggregated: No granularity match: m1, mean",
        ),
        ({"badRequest": {"code": 400, "message": "No\nhost."}}, "No host."),
        ({"errors": [{"title": "Bad", "detail": "No such trait."}]}, "No such trait."),
        ({"NeutronError": {"message": "No port.", "detail": "More."}}, "No port."),
        ({"description": "See mysql://u:secret@db"}, "See mysql://u:***@db"),
        ({"code": 400, "description": None}, "Bad Request"),
        ([1], "Bad Request"),
    ],
)
def test_an_error_shows_the_words_of_the_service(served, body, said):
    served.outages.append(Outage(".*/os-aggregates", 400, body=body))
    with pytest.raises(CloudError) as error:
        served.api().get(*LIST)
    assert str(error.value) == f"Nova answered 400 to GET /os-aggregates: {said}"


def test_a_drained_host_wakes_behind_a_rate_limit(serve, tmp_path):
    served, conf = serve(cloud(*spread(0, 1))), quick_conf(tmp_path)
    inline("drain", "a", *conf)
    served.outages.append(Outage("PUT .*/os-services", 429, times=1, retry_after="1"))
    done = inline("wake", "a", *conf, status=None)
    assert served.cloud.hosts["a"].enabled, done.stderr.splitlines()[-1]
