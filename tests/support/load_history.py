"""Two hours of load on a few guests and a host."""

import time

from adapters.clock import SimulatedClock
from moacs_operator.wiring import usage_context, usage_source
from tests.support.clouds import DEFAULTS, cloud, configured, host

END, MINUTES, MIB = int(time.time()) // 300 * 300 - 300, 120, 2**20
PASSWORD, HASH = "sesame", "$2b$04$CowDtwE3GQX3gUGrsopTROP9yCTzBSttn6uOXrmWyS/r9/xESeWIy"
ALWAYS = range(MINUTES + 1)
GUESTS = [
    ("steady", "a", lambda m: 120 * m, 2048, ALWAYS),
    ("idle", "a", lambda _: 500, 512, ALWAYS),
    ("moved", "a", lambda m: 9000 + 60 * m, 1024, range(61)),
    ("moved", "b", lambda m: 60 * (m - 60), 1024, range(60, MINUTES + 1)),
    ("rebooted", "a", lambda m: 60 * (m % 50), 1024, ALWAYS),
    ("peaky", "a", lambda m: 6 * m + 234 * min(max(m - 30, 0), 40), 1024, ALWAYS),
    ("stale", "a", lambda m: 60 * m, 1024, range(40)),
]


def series(name, labels, value, minutes=ALWAYS):
    text = ",".join(f'{key}="{label}"' for key, label in labels.items())
    return [f"{name}{{{text}}} {value(m)} {END - 60 * (MINUTES - m)}" for m in minutes]


def guest(id_, on, seconds, mib, minutes, job="main"):
    """One server as both exporters show it. `seconds` is its CPU counter at each minute."""
    domain = {"domain": f"instance-{id_}", "instance": on, "job": job}
    resource = {"resource": id_, "instance": on, "job": job}
    return [
        *series(
            "libvirt_domain_openstack_info", domain | {"instance_id": id_}, lambda _: 1, minutes
        ),
        *series("libvirt_domain_info_cpu_time_seconds_total", domain, seconds, minutes),
        *series("libvirt_domain_memory_stats_rss_bytes", domain, lambda _: mib * MIB, minutes),
        *series("ceilometer_cpu", resource, lambda m: seconds(m) * 10**9, minutes),
        *series("ceilometer_memory_usage", resource, lambda _: mib, minutes),
    ]


def history():
    node = {"instance": "10.0.0.1:9100"}
    lines = [
        *(line for each in GUESTS for line in guest(*each)),
        *guest(*GUESTS[0], job="duplicate"),
        *series("node_uname_info", node | {"nodename": "a.example.org"}, lambda _: 1),
        *series("node_memory_MemTotal_bytes", node, lambda _: 16_384 * MIB),
        *series("node_memory_MemAvailable_bytes", node, lambda _: 4096 * MIB),
        *series("node_memory_HugePages_Free", node, lambda _: 5),
        *series("node_memory_Hugepagesize_bytes", node, lambda _: 1024 * MIB),
    ]
    for cpu in range(4):
        lines += series(
            "node_cpu_seconds_total", node | {"cpu": cpu, "mode": "idle"}, lambda m: 15 * m
        )
    return as_openmetrics(lines)


def as_openmetrics(lines):
    return "\n".join([*sorted(lines, key=lambda line: line.split("{")[0]), "# EOF\n"])


def source_of(settings):
    config = configured(
        DEFAULTS, usage={"source": "prometheus"}, prometheus=settings, load={"by_time_of_day": True}
    )
    return usage_source(config, usage_context(config, None, SimulatedClock(END)))


def measure(settings):
    return source_of(settings).measure(cloud(host("a"), host("b")))
