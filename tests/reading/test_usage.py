import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from adapters.clock import SimulatedClock
from adapters.errors import CloudError, InputError, Unavailable
from adapters.fake.cloud import FakeCloud
from adapters.fake.server import FakeServer
from adapters.openstack.reader import OpenStackReader
from moacs_operator.execution.context import ReadContext
from moacs_operator.journal.database import IN_MEMORY, Database
from moacs_operator.journal.store import Journal
from moacs_operator.policy.cloud.holds import Hold, Kind
from moacs_operator.runtime.control import Control
from moacs_operator.wiring import Site, usage_context, usage_source
from tests.support.clouds import DEFAULTS, cloud, configured, host, server, spread
from tests.support.load_history import measure


class Counters(FakeCloud):
    """Each server's CPU counter is whatever the test sets."""

    def __init__(self, snapshot):
        super().__init__(snapshot, SimulatedClock())
        self.counter, self.asked = 0, []

    def cpu_seconds(self, server):
        self.asked.append(self.clock.now())
        if self.counter is None:
            raise Unavailable("Nova is down.")
        return self.counter


def source(fake, config=DEFAULTS):
    return usage_source(config, usage_context(config, fake, fake.clock))


def observed(fake, usage):
    return ReadContext(DEFAULTS, fake, usage, Journal(Database(IN_MEMORY), fake.clock)).observe()


def after(fake, *cores):
    """Five minutes at each load, with a new process each time. Then the server's use."""
    for busy in cores:
        source(fake).sample(fake.snapshot())
        fake.clock.sleep(300)
        fake.counter += 300 * busy
    return source(fake).measure(fake.snapshot()).servers.get("a1")


def test_a_first_run_measures_zero_as_zero_and_leaves_the_rest_unknown():
    guests = server("idle", "a", cpu_used=0), server("busy", "a", cpu_used=1.5)
    fake = FakeCloud(
        cloud(host("a"), *guests, server("off", "a", status="SHUTOFF")), SimulatedClock()
    )
    seen = observed(fake, source(fake))
    assert [s.cpu_used for s in seen.servers] == [0, pytest.approx(1.5, abs=0.05), None]
    assert {s.memory_used_mb for s in seen.servers} == {None}
    assert "may have missed peaks" in seen.notes[0]


def test_samples_outlast_the_process_and_give_a_high_percentile():
    use = after(Counters(cloud(*spread(1))), 2, *[0.5] * 10, 1.5, 1.5, *[0.25] * 10)
    assert (use.cpu_used, use.cpu_sustained) == (1.5, 0.25)


def test_the_highest_recent_use_is_given_only_for_the_time_of_day():
    fake = Counters(cloud(*spread(1)))
    assert after(fake, 2, 2, 1.5, 0.25).cpu_highest is None
    by_time = source(fake, configured(DEFAULTS, load={"by_time_of_day": True}))
    assert by_time.measure(fake.snapshot()).servers["a1"].cpu_highest == 1.5


def test_a_counter_that_restarts_gives_no_rate():
    fake = Counters(cloud(*spread(1)))
    after(fake, 1, 1)
    fake.clock.sleep(300)
    fake.counter = 5
    assert after(fake, 1).cpu_sustained == 1


def test_stale_samples_count_as_missing():
    fake = Counters(cloud(*spread(1)))
    after(fake, 1, 1)
    fake.clock.sleep(3600)
    fake.counter = None
    usage = source(fake).measure(fake.snapshot())
    assert (usage.servers, usage.notes) == ({}, ("Diagnostics failed: Nova is down.",))


def test_paused_servers_and_dead_hosts_are_not_asked():
    guests = server("a1", "a", status="PAUSED"), server("b1", "b")
    fake = Counters(cloud(host("a"), host("b", up=False), *guests))
    source(fake).sample(fake.snapshot())
    assert fake.asked == []


def test_a_host_that_nova_has_disabled_since_the_last_reading_is_not_asked():
    fake = FakeCloud(cloud(*spread(3)), SimulatedClock())
    old_reading = fake.snapshot()
    fake.kill("a", "libvirtd")
    source(fake).sample(old_reading)
    source(fake).measure(fake.snapshot())
    assert fake.tenant_faults == {}


def test_a_failing_host_gets_one_call_and_then_ever_longer_rests_in_any_process():
    fake = FakeCloud(cloud(*spread(8, 1)), SimulatedClock())
    fake.kill("a", "libvirtd")
    fake.change_host("a", enabled=True)
    with FakeServer(fake) as served:
        context = usage_context(DEFAULTS, OpenStackReader(served.api()), fake.clock)
        for _ in range(24):
            usage = usage_source(DEFAULTS, context).measure(fake.snapshot())
            fake.clock.sleep(600)
    assert (fake.tenant_faults.total(), list(usage.servers)) == (4, ["b1"])
    assert "recently failed on a" in usage.notes[0]


def test_a_host_in_quarantine_is_not_asked(serve):
    served = serve(cloud(*spread(1)))
    context = Site(DEFAULTS, None, Control()).context
    context.journal.hold(Hold(Kind.HOST_QUARANTINE, "a"))
    context.observe()
    assert [call for call in served.calls if "diagnostics" in call] == []


def test_sampling_keeps_to_its_rate():
    fake = Counters(cloud(*spread(101)))
    began = fake.clock.now()
    source(fake).sample(fake.snapshot())
    assert (len(fake.asked), fake.clock.now() - began) == (101, pytest.approx(5, abs=0.01))


def test_another_package_can_add_a_source(tmp_path, monkeypatch):
    (info := tmp_path / "site-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Name: site\nVersion: 1.0")
    (info / "entry_points.txt").write_text("[moacs.usage_sources]\nours = site_usage:Ours")
    (tmp_path / "site_usage.py").write_text(
        "from adapters.usage import Usage, UsageSource, Use\n"
        "class Ours(UsageSource):\n"
        "    def measure(self, snapshot):\n"
        "        return Usage(servers={'a1': Use(cpu_used=0.5, memory_used_mb=float('nan'))})\n"
    )
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    fake = FakeCloud(cloud(*spread(1)), SimulatedClock())
    ours = source(fake, configured(usage={"source": "ours"}))
    (seen,) = observed(fake, ours).servers
    assert (seen.cpu_used, seen.memory_used_mb) == (0.5, None)
    with pytest.raises(InputError, match="Did you mean 'ours'"):
        source(fake, configured(usage={"source": "our"}))


def test_mimir_is_told_the_tenant():
    config = configured(DEFAULTS, usage={"source": "prometheus"}, prometheus={"tenant": "ops"})
    source = usage_source(config, usage_context(config, None, SimulatedClock()))
    assert source._session.headers["X-Scope-OrgID"] == "ops"


@pytest.mark.parametrize("status", [429, 503])
def test_a_busy_prometheus_is_not_called_a_wrong_url(status):
    class Busy(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response(status)
            self.send_header("Retry-After", "1")
            self.send_header("Content-Length", "17")
            self.end_headers()
            self.wfile.write(b"Too Many Requests")

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Busy) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        try:
            with pytest.raises(CloudError) as error:
                measure({"url": f"http://127.0.0.1:{proxy.server_port}"})
        finally:
            proxy.shutdown()
    assert "url" not in str(error.value)
    assert str(status) in str(error.value)
