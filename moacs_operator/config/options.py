"""Every option, with its default, limits and help. The sample file and docs come from here."""

import re
import shlex
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct
from msgspec.structs import force_setattr

from adapters.errors import brief, nearest
from adapters.snapshot import page_size_of
from moacs_operator.config.solver_names import Objective, SolverName
from moacs_operator.config.times import cron_trigger, parse_windows, time_zone

Words = tuple[str, ...]
Count = Annotated[int, Meta(ge=0, le=10**9)]
Positive = Annotated[int, Meta(ge=1, le=1000)]
Span = Annotated[float, Meta(ge=0, le=10**6)]
Delay = Span | None  # empty in the file; `Config.delays` then gives the value
Period = Annotated[float, Meta(ge=0.01, le=10**6)]
Percent = Annotated[float, Meta(ge=0, le=1000)]
Share = Annotated[float, Meta(ge=1, le=1000)]
LogLevel = Literal["debug", "info", "warning", "error"]
FREE_FORM = ("usage_options", "power_options")  # sections
BUILT_IN_DRIVERS = ("none", "redfish", "ipmi", "ironic", "command")
ALSO_MOVE = ("stopped", "numa", "locked")


class WattsEntry(NamedTuple):
    hosts: str
    idle: float
    peak: float | None


def watts_entry(text: str) -> WattsEntry:
    """One entry of `[power] host_watts`."""
    number = r"\s*([0-9]{1,5}(?:\.[0-9]+)?)\s*(?:[Ww]\s*)?"
    found = re.fullmatch(rf"\s*([^:]*[^:\s])\s*:{number}(?:-{number})?", text)
    if not found or not 0 < float(found[2]) <= float(found[3] or "inf"):
        raise ValueError(
            "`host_watts` needs entries like old-*:220-480, separated by commas, not "
            f"{brief(text, 40)!r}. The first number is the idle watts, and must not be above the "
            "second number, the peak watts"
        )
    return WattsEntry(found[1], float(found[2]), float(found[3]) if found[3] else None)


def host_and_port(listen: str) -> tuple[str, int]:
    found = re.fullmatch(r"(.+):([0-9]{1,5})", listen)
    if not (found and int(found[2]) < 2**16):
        raise ValueError("`listen` must be an address and a port, such as 127.0.0.1:9183")
    return found[1].strip("[]"), int(found[2])


def about(text: str) -> Meta:
    return Meta(description=text)


class Run(Struct, frozen=True, kw_only=True):
    """When `moacs run` works, and whether it changes the cloud."""

    dry_run: Annotated[
        bool,
        about(
            "If true, `moacs run` makes plans and logs them, but does not change the cloud. Other "
            "commands ignore this option."
        ),
    ] = True
    approval: Annotated[
        bool,
        about(
            "If true, a cycle does not migrate servers or disable hosts until an operator runs "
            "`moacs approve`. moacs still powers on and enables the hosts that the cloud "
            "needs without approval."
        ),
    ] = False
    interval_seconds: Annotated[
        Period, about("The time between consolidation cycles, in seconds.")
    ] = 600
    cron: Annotated[
        str,
        about(
            "A cron schedule for the cycles, such as `*/15 22-23 * * mon-fri`. It replaces "
            "`interval_seconds`. If it is empty, moacs uses `interval_seconds`."
        ),
    ] = ""
    windows: Annotated[
        Words,
        about(
            "The times at which moacs may migrate servers, disable hosts and power hosts off, such "
            "as `Mon-Fri 22:00-06:00, Sun 00:00-24:00`. The days are the days on which a window "
            "opens. If the list is empty, moacs may do this at any time."
        ),
    ] = ()
    time_zone: Annotated[
        str,
        about(
            "The time zone of `cron` and `windows`, such as `Europe/Helsinki`. moacs also learns "
            "the times of day and the weekends of demand in this time zone."
        ),
    ] = "UTC"
    hung_seconds: Annotated[
        Period,
        about(
            "If the daemon's work makes no progress for this many seconds, the daemon reports that "
            "it is hung. It then stops notifying the systemd watchdog."
        ),
    ] = 600
    log_level: Annotated[
        LogLevel,
        about(
            "The least severe level of message that moacs logs. `debug` also logs each call to the "
            "cloud."
        ),
    ] = "info"
    listen: Annotated[
        str,
        about(
            "The address and port at which the daemon serves `/metrics` and `/healthz`. If it is "
            "empty, the daemon does not serve them. Restart the daemon after you change this "
            "option."
        ),
    ] = "127.0.0.1:9183"

    @property
    def acts_often(self) -> bool:
        return not (self.cron or self.windows or self.approval or self.interval_seconds > 1800)

    def __post_init__(self) -> None:
        time_zone(self.time_zone)
        parse_windows(self.windows)
        if self.cron:
            cron_trigger(self.cron, self.time_zone)
        if self.listen:
            host_and_port(self.listen)


class Cloud(Struct, frozen=True, kw_only=True):
    """How moacs connects to OpenStack.

    The credentials come from clouds.yaml or from the `OS_*` environment variables.
    """

    name: Annotated[
        str,
        about(
            "The name of the cloud in clouds.yaml. `--os-cloud` and `OS_CLOUD` override this "
            "option. If none of the three is set, moacs uses the other `OS_*` variables."
        ),
    ] = ""
    clouds_file: Annotated[
        str,
        about(
            "The path of a clouds.yaml file. moacs looks for the cloud of the option `name` in "
            "this file first. It looks for any other cloud in the standard locations first, and "
            "then in this file. If `OS_CLIENT_CONFIG_FILE` is set, moacs uses that file in both "
            "cases."
        ),
    ] = "/etc/moacs/clouds.yaml"
    timeout_seconds: Annotated[
        Period,
        about(
            "The timeout for each call to OpenStack, in seconds. Queries to Prometheus use the "
            "same timeout, but always get at least 120 seconds."
        ),
    ] = 30
    concurrency: Annotated[
        Positive,
        about(
            "The maximum number of read requests that moacs sends at the same time while it takes "
            "a snapshot."
        ),
    ] = 8


class Scope(Struct, frozen=True, kw_only=True):
    """Which hosts and servers moacs may change.

    A host is in scope only if it matches each of `aggregates`, `zones` and `hosts` that is set. In
    the lists of hosts, aggregates, zones, services, projects and flavors, `*` matches any text.
    """

    aggregates: Annotated[
        Words,
        about(
            "Only hosts in at least one of these aggregates are in scope. An empty list sets no "
            "limit."
        ),
    ] = ()
    zones: Annotated[
        Words,
        about(
            "Only hosts in one of these availability zones are in scope. An empty list sets no "
            "limit."
        ),
    ] = ()
    hosts: Annotated[
        Words, about("Only these hosts are in scope. An empty list sets no limit.")
    ] = ()
    exclude_hosts: Annotated[Words, about("These hosts are never in scope.")] = ()
    exclude_aggregates: Annotated[
        Words,
        about(
            "Hosts in any of these aggregates are never in scope. They do not count toward the "
            "reserve."
        ),
    ] = ()
    keep_on: Annotated[
        Words,
        about(
            "Hosts or aggregates that must stay on because they run something that no API shows, "
            "such as Ceph OSDs. These hosts receive servers and count toward the reserve. moacs "
            "never powers them off, and never disables them to save power."
        ),
    ] = ()
    ignore_services: Annotated[
        Words,
        about(
            "Normally, moacs keeps a host on if it runs a service for other hosts. The services in "
            "this list do not keep a host on. Use the names that `moacs doctor` shows, such as "
            "`DHCP agent`. List a service only if the cloud does not need it on those hosts."
        ),
    ] = ()
    blazar_pool: Annotated[
        str,
        about(
            "The name of the aggregate that is Blazar's free pool. moacs never changes the hosts "
            "in this pool or the hosts of a lease. Set it to an empty value if the cloud does not "
            "use Blazar."
        ),
    ] = "freepool"
    exclude_projects: Annotated[
        Words, about("moacs never migrates the servers of these projects. Give project IDs.")
    ] = ()
    exclude_flavors: Annotated[
        Words,
        about("moacs never migrates servers that have one of these flavors. Give flavor names."),
    ] = ()
    also_move: Annotated[
        Words,
        about(
            "Additional types of server that moacs may migrate. The choices are `stopped` (stopped "
            "servers, by cold migration), `numa` (servers with a NUMA topology, pinned CPUs or "
            "huge pages) and `locked` (locked servers). If the list is empty, all these servers "
            "stay on their hosts. `moacs plan` shows what each choice would gain."
        ),
    ] = ()
    host_projects: Annotated[
        Words,
        about(
            "The servers of these projects belong to their host, as a canary server for monitoring "
            "does. Give project IDs. moacs never migrates these servers. It can disable a host "
            "that has them, but it does not power the host off while one of them is running."
        ),
    ] = ()
    host_flavors: Annotated[
        Words,
        about(
            "Servers that have one of these flavors belong to their host, as described for "
            "`host_projects`. Give flavor names."
        ),
    ] = ()
    opt_out_metadata: Annotated[
        Words,
        about(
            "moacs never migrates a server that has one of these metadata keys, unless the value "
            "of the key is `false`, `no`, `off` or `0`. If the list is empty, a server cannot opt "
            "out."
        ),
    ] = ("moacs_opt_out",)
    largest_server_mb: Annotated[
        Count,
        about(
            "moacs never migrates a server that has more memory than this, in MiB. 0 means no "
            "limit."
        ),
    ] = 0
    underused_percent: Annotated[
        Percent,
        about(
            "moacs migrates servers only from and to hosts that are less full than this "
            "percentage. This is the threshold of the MOACS paper. 0 means no threshold."
        ),
    ] = 0
    honor_soft_groups: Annotated[
        bool | None,
        about(
            "If true, moacs treats soft affinity and soft anti-affinity groups as strict rules. If "
            "false, moacs ignores these groups. If the option is not set, these groups give way "
            "only in a drain or an overload."
        ),
    ] = None
    may_read_volume_keys: Annotated[
        bool,
        about(
            "Set this to true if Barbican lets the OpenStack user of moacs read the keys of "
            "encrypted volumes. Nova needs these keys to migrate a server with an encrypted "
            "volume. If false, moacs does not migrate these servers."
        ),
    ] = False
    uniform_cpu_model: Annotated[
        bool,
        about(
            "Set this to true if servers see the same CPU model on all hosts. moacs then does not "
            "compare the CPU features of the source and the destination. This option has no effect "
            "if `[nova] host_passthrough` is true."
        ),
    ] = False

    def __post_init__(self) -> None:
        for option in ("hosts", "exclude_hosts", "exclude_projects", "host_projects"):
            if any(len(name.split()) > 1 for name in getattr(self, option)):
                raise ValueError(f"`{option}` needs commas between its names")
        force_setattr(self, "also_move", tuple(word.lower() for word in self.also_move))
        if not set(self.also_move) <= set(ALSO_MOVE):
            raise ValueError(
                f"`also_move` accepts only {', '.join(ALSO_MOVE)}. Separate them with commas"
            )


class Nova(Struct, frozen=True, kw_only=True):
    """Settings of nova.conf that moacs cannot read through an API.

    `moacs doctor --nova-conf FILE` compares this section with a nova.conf file.
    """

    max_instances_per_host: Annotated[
        Count,
        about(
            "The maximum number of servers that Nova's scheduler allows on one host. 0 means no "
            "limit."
        ),
    ] = 0
    aggregates_raise_cap: Annotated[
        bool,
        about(
            "Set this to true if Nova does not use NumInstancesFilter. The limit on servers that "
            "an aggregate sets then applies even if it is higher than `max_instances_per_host`. If "
            "false, the lower limit applies."
        ),
    ] = False
    host_passthrough: Annotated[
        bool,
        about(
            "Set this to true if any host has `cpu_mode = host-passthrough`. moacs then migrates "
            "servers only between hosts that have identical CPUs."
        ),
    ] = False
    huge_pages: Annotated[
        Words,
        about(
            "The hosts or aggregates that have huge pages, each with its page size, such as "
            "`dpdk-*:1GB`. You do not need to list a host if its servers already use pages of that "
            "size."
        ),
    ] = ()
    storage: Annotated[
        Words,
        about(
            "Where hosts store the disks of their servers, such as `gpu-*:local, *:ceph`. Each "
            "entry has a host or an aggregate, a colon, and a type of storage. The type is "
            "`local`, `lvm`, or a name that you choose for a shared pool. The first entry that "
            "matches a host applies. moacs never migrates a disk from one type of storage to "
            "another. For a host that matches no entry, moacs infers the storage from what the "
            "APIs report. See docs/how-to/declare-storage.md."
        ),
    ] = ()

    def __post_init__(self) -> None:
        for name, _, place in (entry.rpartition(":") for entry in self.storage):
            if not re.fullmatch(r"[^:]+", name.strip()) or len(place.split()) != 1:
                raise ValueError("`storage` needs entries like gpu-*:local, separated by commas")
            word = place.strip().lower()
            if (meant := nearest(word, ("local", "lvm"), 0.8)) not in (None, word):
                raise ValueError(
                    f"`storage` has {word!r}, which moacs would treat as the name of a shared "
                    f"pool. Write {meant}, or choose a clearly different name"
                )
        for name, _, size in (entry.rpartition(":") for entry in self.huge_pages):
            if not (name and page_size_of(size)):
                raise ValueError("`huge_pages` needs entries like dpdk-*:1GB")


class Neighborhoods(Struct, frozen=True, kw_only=True):
    """The groups of hosts within which moacs migrates servers.

    A server stays in its neighborhood. By default, a neighborhood consists of the hosts that are in
    exactly the same aggregates.
    """

    metadata_key: Annotated[
        str,
        about(
            "An aggregate metadata key, such as `rack`. If it is set, hosts that have the same "
            "value for this key form a neighborhood. Hosts that differ in their availability zone "
            "or in other metadata still belong to different neighborhoods. If it is empty, moacs "
            "groups hosts by their aggregates."
        ),
    ] = ""
    equivalent: Annotated[
        Words,
        about(
            "Sets of aggregates that moacs treats as a single aggregate. Join the names of a set "
            "with `+`, and separate the sets with commas, such as `rack-1 + rack-2, gpu-a + gpu-b`."
        ),
    ] = ()
    failure_domains: Annotated[
        Words,
        about(
            "Sets of hosts that can fail together, such as `feed-a-*, feed-b-*`. Each aggregate "
            "that an entry matches is one failure domain, and so are all hosts that an entry "
            "matches by name. Joined aggregates are failure domains without this option. moacs "
            "keeps hosts enabled in at least two domains of a neighborhood, and does not migrate "
            "all members of an anti-affinity group into one domain."
        ),
    ] = ()

    def __post_init__(self) -> None:
        if any("+" not in names for names in self.equivalent):
            raise ValueError("`equivalent` needs names joined with +, such as `rack-1 + rack-2`")


class Load(Struct, frozen=True, kw_only=True):
    """Targets and limits for the measured load of a host.

    They are percentages of the host's physical cores and physical memory.
    """

    cpu_target_percent: Annotated[
        Share, about("A migration may raise the CPU load of its destination up to this percentage.")
    ] = 80
    memory_target_percent: Annotated[
        Share,
        about("A migration may raise the memory load of its destination up to this percentage."),
    ] = 90
    cpu_limit_percent: Annotated[
        Percent,
        about(
            "A host is overloaded if its CPU load stays above this percentage for "
            "`sustained_minutes`. moacs then migrates servers away to reduce the load. The limit "
            "must be at least `cpu_target_percent`. 0 turns off overload rebalancing for CPU."
        ),
    ] = 90
    memory_limit_percent: Annotated[
        Percent,
        about(
            "A host is overloaded if its memory load stays above this percentage for "
            "`sustained_minutes`. moacs then migrates servers away to reduce the load. The limit "
            "must be at least `memory_target_percent`. 0 turns off overload rebalancing for memory."
        ),
    ] = 95
    sustained_minutes: Annotated[
        Span,
        about(
            "How many minutes the load must stay above a limit before the host counts as "
            "overloaded. With 0, the latest sample is enough."
        ),
    ] = 10
    by_time_of_day: Annotated[
        bool,
        about(
            "If true, moacs packs servers by the CPU load that it expects in the next six hours, "
            "and spreads them again before their peak. This saves more power at night, and costs "
            "many more migrations. It has no effect if moacs could not spread the servers in time: "
            "with `cron`, `windows` or `approval` in `[run]`, with more than 30 minutes between "
            "cycles, or with `cpu_limit_percent = 0`."
        ),
    ] = False

    def __post_init__(self) -> None:
        for kind in ("cpu", "memory"):
            if 0 < getattr(self, f"{kind}_limit_percent") < getattr(self, f"{kind}_target_percent"):
                raise ValueError(
                    f"`{kind}_limit_percent` must not be below `{kind}_target_percent`"
                )


class Usage(Struct, frozen=True, kw_only=True):
    """How moacs measures the CPU and memory use of servers and hosts.

    A server that has no measurement counts with its full flavor size.
    """

    source: Annotated[
        str,
        about(
            "The source of the measurements: `diagnostics`, `prometheus`, `gnocchi`, `none`, or "
            "the name of a plugin. `diagnostics` uses Nova's diagnostics API, and measures only "
            "CPU. `none` measures nothing."
        ),
    ] = "diagnostics"
    percentile: Annotated[
        float, Meta(ge=1, le=100), about("moacs plans with this percentile of the measured use.")
    ] = 95
    window_hours: Annotated[
        Period, about("How many hours of history moacs uses to calculate the percentile.")
    ] = 24
    max_age_minutes: Annotated[
        Period,
        about(
            "A server counts as not measured if its latest sample is older than this many minutes."
        ),
    ] = 30
    diagnostics_per_second: Annotated[
        Period, about("The maximum number of calls per second to Nova's diagnostics API.")
    ] = 20
    plan_seconds: Annotated[
        Period,
        about(
            "The maximum time that `moacs plan` and `moacs explain` spend on calls to Nova's "
            "diagnostics API, in seconds."
        ),
    ] = 16


class Prometheus(Struct, frozen=True, kw_only=True):
    """How moacs queries Prometheus.

    This section applies if `[usage] source` is `prometheus`, or if `host_watts_query` is set. A
    custom query must be an instant query. It must return cores for CPU, and MiB for memory.
    """

    url: Annotated[str, about("The URL of the Prometheus server.")] = "http://127.0.0.1:9090"
    servers: Annotated[
        Literal["libvirt", "libvirt_kumina", "ceilometer", "none"],
        about(
            "The set of built-in queries (preset) that measures servers. `libvirt` is for the "
            "libvirt exporter from inovex, which Kolla ships. `libvirt_kumina` is for the exporter "
            "in Debian, which must run with `--libvirt.export-nova-metadata` and measures only "
            "CPU. `ceilometer` is for Ceilometer's metrics. `none` has no queries."
        ),
    ] = "libvirt"
    hosts: Annotated[
        Literal["node_exporter", "none"],
        about("The set of built-in queries (preset) that measures hosts. `none` has no queries."),
    ] = "node_exporter"
    server_label: Annotated[
        str,
        about(
            "The label that contains the ID of a server. If it is empty, moacs uses the label of "
            "the preset."
        ),
    ] = ""
    server_cpu_query: Annotated[
        str,
        about(
            "A custom query for the CPU use of each server, in cores. If it is empty, moacs uses "
            'the query of the preset. If the query has a matcher such as `domain=~"$part"`, moacs '
            "can query a large cloud in several smaller parts."
        ),
    ] = ""
    server_memory_query: Annotated[
        str,
        about(
            "A custom query for the memory use of each server, in MiB. If it is empty, moacs uses "
            "the query of the preset. It can use `$part`, as `server_cpu_query` can."
        ),
    ] = ""
    host_label: Annotated[
        str,
        about(
            "The label that contains the name of a host. If it is empty, moacs uses the label of "
            "the preset."
        ),
    ] = ""
    host_cpu_query: Annotated[
        str,
        about(
            "A custom query for the CPU use of each host, in cores. If it is empty, moacs uses the "
            "query of the preset."
        ),
    ] = ""
    host_memory_query: Annotated[
        str,
        about(
            "A custom query for the memory use of each host, in MiB. If it is empty, moacs uses "
            "the query of the preset."
        ),
    ] = ""
    host_watts_query: Annotated[
        str,
        about(
            "A query for the current power consumption of each host, in watts. `host_label` "
            "identifies the hosts in the result. moacs uses this query with any usage source. If "
            "it is empty, moacs asks the power driver, if the driver can measure power."
        ),
    ] = ""
    tenant: Annotated[
        str,
        about(
            "The tenant for Mimir or Cortex. moacs sends it in the `X-Scope-OrgID` header. If it "
            "is empty, moacs does not send this header."
        ),
    ] = ""
    username: Annotated[
        str, about("The user name for HTTP basic authentication. The password is in `secret_file`.")
    ] = ""
    secret_file: Annotated[
        str,
        about(
            "The path of a file that contains the password. If `username` is empty, the file "
            "contains a bearer token instead. A relative path is the name of a systemd credential. "
            "Leave it empty if Prometheus needs no password or token."
        ),
    ] = ""
    ca_file: Annotated[
        str,
        about(
            "The path of a file with the certificate authority that moacs trusts for Prometheus. "
            "It replaces the public authorities. If it is empty, moacs trusts the public "
            "authorities."
        ),
    ] = ""
    client_cert_file: Annotated[
        str,
        about(
            "The path of one PEM file that contains a client certificate and its key. If it is "
            "empty, moacs sends no client certificate."
        ),
    ] = ""

    def __post_init__(self) -> None:
        if not re.match(r"https?://[^/]", self.url):
            raise ValueError("`url` must start with http:// or https://")
        if not re.fullmatch(r"[!-~]*", self.tenant):
            raise ValueError("`tenant` must contain only ASCII characters, and no spaces")
        for kind, preset in (("server", self.servers), ("host", self.hosts)):
            label = getattr(self, f"{kind}_label")
            custom = getattr(self, f"{kind}_cpu_query") or getattr(self, f"{kind}_memory_query")
            if not re.fullmatch(r"[A-Za-z_]\w*|", label) or (
                custom and preset == "none" and not label
            ):
                raise ValueError(f"`{kind}_label` must be the name of a label")


class Solver(Struct, frozen=True, kw_only=True):
    """The search for a plan.

    See docs/explanation/algorithm.md.
    """

    name: Annotated[
        SolverName,
        about(
            "The search algorithm. Use `moacs`. The other algorithms are baselines for comparison."
        ),
    ] = "moacs"
    objective: Annotated[
        Objective,
        about(
            "What a plan minimises. With `power`, it is the watts of the cloud. A plan may then "
            "fill an empty host, or enable a disabled host, to empty hosts that consume more. With "
            "`hosts`, it is the number of hosts that have servers, as in the MOACS paper. The "
            "baseline algorithms always use `hosts`."
        ),
    ] = "power"
    seed: Annotated[
        Count,
        about(
            "The seed for the random numbers of the search. The same seed and the same cloud give "
            "the same plan."
        ),
    ] = 0
    time_limit_seconds: Annotated[
        Period,
        about(
            "The maximum duration of the search, in seconds. At the limit, moacs uses the best "
            "plan that it has found."
        ),
    ] = 120
    effort: Annotated[
        float,
        Meta(ge=0.01, le=1000),
        about(
            "A multiplier for the amount of work that the search does. A higher value takes "
            "longer, and may find a better plan."
        ),
    ] = 1


class Budget(Struct, frozen=True, kw_only=True):
    """Limits on how much moacs changes, and cooldowns after a change."""

    max_migrations: Annotated[
        Count, about("The maximum number of migrations in one plan. 0 means no limit.")
    ] = 200
    max_migrations_per_host: Annotated[
        Span,
        about(
            "The maximum average number of migrations for each host that a plan empties. 0 means "
            "no limit."
        ),
    ] = 0
    min_watts_per_migration: Annotated[
        Span,
        about(
            "The price of a migration. moacs skips a step of a plan that saves fewer watts than "
            "this for each migration that the step adds. 0 means no price. This option has no "
            "effect with `[solver] objective = hosts`."
        ),
    ] = 2
    max_hosts: Annotated[
        Count, about("The maximum number of hosts that one plan empties. 0 means no limit.")
    ] = 0
    max_disabled_hosts: Annotated[
        Count,
        about(
            "The maximum number of hosts that moacs keeps disabled at the same time. This includes "
            "hosts that were already empty. 0 means no limit."
        ),
    ] = 0
    max_power_cycles_per_week: Annotated[
        Count,
        about(
            "The maximum number of power cycles per host per week. A host at the limit stays "
            "enabled. 0 means no limit."
        ),
    ] = 14
    server_cooldown_hours: Annotated[
        Span,
        about(
            "After moacs migrates a server, it does not migrate the server again for this many "
            "hours, unless the server's host is overloaded. `moacs drain` ignores this cooldown. "
            "0 means no cooldown."
        ),
    ] = 12
    host_cooldown_hours: Annotated[
        Delay,
        about(
            "moacs does not empty or disable a host for this many hours after it enabled the host "
            "again, failed to empty it, or found it powered on unexpectedly. 0 means no cooldown. "
            "If it is empty, the cooldown is 6 hours. It then does not apply to a host that moacs "
            "enabled for a learned reserve, or for the load in such a reserve."
        ),
    ] = None
    patience_minutes: Annotated[
        Annotated[float, Meta(ge=0, le=1440)],
        about(
            "When servers are deleted, their capacity must stay free for this many minutes before "
            "moacs migrates other servers to use it. New servers often take it again, and hosts "
            "often become empty without a migration. 0 means no wait."
        ),
    ] = 120


class Reserve(Struct, frozen=True, kw_only=True):
    """The spare capacity that moacs keeps enabled and free for new servers.

    moacs learns the size of the reserve from the demand of the last 15 days. It never keeps less
    than the larger of `spare_hosts` and `spare_percent`. If both are 0, it keeps no reserve at all.
    See docs/explanation/reserve.md.
    """

    learn: Annotated[
        bool,
        about(
            "If true, moacs keeps more spare capacity where bursts of new servers need it, and "
            "enables hosts before a rise in demand that recurs. If false, it keeps only the spare "
            "capacity that `spare_hosts` and `spare_percent` give."
        ),
    ] = True
    spare_hosts: Annotated[
        Span,
        about(
            "The least spare capacity, as a multiple of the capacity of the largest host. "
            "Fractions are allowed. With 0, only `spare_percent` applies."
        ),
    ] = 1
    spare_percent: Annotated[
        Percent,
        about(
            "The least spare capacity, as a percentage of the total capacity of the hosts. The "
            "total includes enabled hosts and hosts that moacs disabled. With 0, only "
            "`spare_hosts` applies."
        ),
    ] = 5
    ignore_traits: Annotated[
        Words,
        about(
            "Normally, moacs keeps a reserve for each custom trait. For the custom traits in this "
            "list, such as `CUSTOM_RACK_*`, it keeps no reserve until a server requires the trait."
        ),
    ] = ()
    separate_aggregates: Annotated[
        Words,
        about(
            "Neighborhoods share one reserve if Nova cannot tell their hosts apart. Each aggregate "
            "in this list keeps its own reserve. List the aggregates that are cells, or whose "
            "hosts differ in a way that no API shows. `*` matches any text."
        ),
    ] = ()
    sleep_margin_percent: Annotated[
        Percent,
        about(
            "An extra margin, as a percentage of the allocated capacity. moacs disables a host "
            "only if this margin stays free in addition to the least spare capacity. The margin "
            "prevents moacs from disabling and enabling a host again and again. 0 means no margin. "
            "There is also no margin if `spare_hosts` and `spare_percent` are both 0."
        ),
    ] = 5
    sleep_delay_minutes: Annotated[
        Delay,
        about(
            "After moacs enables a host again, it does not disable any host of the same "
            "reserve for this many minutes. 0 means no delay. If it is empty, the delay is 120 "
            "minutes, or 30 minutes after moacs enabled a host for a learned reserve."
        ),
    ] = None
    check_seconds: Annotated[
        Period,
        about(
            "The time between reserve checks, in seconds. A reserve check decides whether moacs "
            "must power on or enable hosts."
        ),
    ] = 30
    confirm_seconds: Annotated[
        Span,
        about(
            "When moacs enables a host that has not just booted, the host must show within this "
            "many seconds that its libvirt works. Set this to more than twice Nova's "
            "`update_resources_interval`. With 0, moacs assumes that libvirt works."
        ),
    ] = 150

    @property
    def is_on(self) -> bool:
        return self.spare_hosts > 0 or self.spare_percent > 0


class Migration(Struct, frozen=True, kw_only=True):
    """How moacs carries out the migrations of a plan."""

    concurrent: Annotated[
        Positive, about("The maximum total number of migrations that run at the same time.")
    ] = 4
    per_source: Annotated[
        Positive,
        about(
            "The maximum number of migrations from one host at the same time. Set this to the "
            "value of Nova's `max_concurrent_live_migrations`."
        ),
    ] = 1
    per_destination: Annotated[
        Positive, about("The maximum number of migrations to one host at the same time.")
    ] = 2
    poll_seconds: Annotated[
        Period, about("The time between checks of a running migration, in seconds.")
    ] = 1
    attempts: Annotated[
        Positive,
        about(
            "The maximum number of attempts for each migration. The last attempt uses a different "
            "destination if possible."
        ),
    ] = 3
    retry_seconds: Annotated[
        Span,
        about(
            "The wait before the second attempt, in seconds. The wait doubles for each further "
            "attempt, up to 64 times this value. 0 means no wait."
        ),
    ] = 5
    deadline_seconds: Annotated[
        Period,
        about(
            "The base time that a migration may take, in seconds. The deadline of a migration is "
            "this time plus the time for its memory and the time for its disks."
        ),
    ] = 300
    deadline_seconds_per_gb: Annotated[
        Span,
        about(
            "The seconds that are added to the deadline for each GiB of the server's memory. With "
            "0, the deadline does not depend on memory."
        ),
    ] = 30
    deadline_seconds_per_disk_gb: Annotated[
        Span,
        about(
            "The seconds that are added to the deadline for each GB of disk that Nova copies. Nova "
            "does not copy a disk on shared storage. With 0, the deadline does not depend on disks."
        ),
    ] = 10
    stall_seconds: Annotated[
        Span,
        about(
            "A live migration is stalled if the amount of memory that remains to be copied has not "
            "decreased for this many seconds. moacs ends a stalled migration before its deadline. "
            "Raise this value if Nova's auto-converge needs more time. 0 turns off this check."
        ),
    ] = 60
    on_deadline: Annotated[
        Literal["abort", "force-complete"],
        about(
            "How moacs ends a live migration that is stalled or has passed its deadline. `abort` "
            "leaves the server on its source host. `force-complete` finishes the migration, and "
            "may pause the server."
        ),
    ] = "abort"
    port_seconds: Annotated[
        Period,
        about(
            "After a migration, each port that was up before must be up again within this many "
            "seconds."
        ),
    ] = 60
    on_failure: Annotated[
        Literal["roll-back", "keep"],
        about(
            "What moacs does with the completed migrations if it cannot finish emptying a host. "
            "`roll-back` migrates the servers back. `keep` leaves them on their new hosts."
        ),
    ] = "roll-back"
    avoid_hours: Annotated[
        Span,
        about(
            "How many hours moacs avoids a server or host whose migrations fail. The time doubles "
            "for each further cycle with the same failure, up to 16 times this value. The alarms "
            "for a power fault, a missing permission and a `NoValidHost` error also last this many "
            "hours. With 0, these holds and alarms expire at once."
        ),
    ] = 24
    breaker_failures: Annotated[
        Positive,
        about(
            "The circuit breaker stops a cycle after this many migration attempts have failed in "
            "that cycle."
        ),
    ] = 10
    breaker_minutes: Annotated[
        Span,
        about(
            "After failed attempts open the circuit breaker, it also blocks later cycles for this "
            "many minutes. The time doubles for each further cycle that fails without a successful "
            "migration, up to 16 times this value. With 0, later cycles are not blocked."
        ),
    ] = 60
    disable_first: Annotated[
        bool,
        about(
            "If true, moacs disables a host before it migrates the host's servers away, so that no "
            "new server lands there. It enables the host again at once if the reserve needs it. If "
            "false, only the scheduler plugin keeps new servers away."
        ),
    ] = True
    publish_marks: Annotated[
        bool,
        about(
            "If true, moacs maintains two host aggregates for the scheduler plugin. "
            "`moacs-draining` has the hosts that moacs is migrating all servers away from. "
            "`moacs-hot` has the hosts that are above their load target. See "
            "docs/how-to/scheduler-plugin.md."
        ),
    ] = True

    def seconds_for(self, memory_gb: float, disk_gb: float) -> float:
        """The deadline of a migration that copies this much."""
        return (
            self.deadline_seconds
            + self.deadline_seconds_per_gb * memory_gb
            + self.deadline_seconds_per_disk_gb * disk_gb
        )


class Power(Struct, frozen=True, kw_only=True):
    """How moacs powers off the hosts that it disabled, and powers them on again.

    See docs/how-to/control-power.md.
    """

    driver: Annotated[
        str,
        about(
            "The power driver: `redfish`, `ipmi`, `ironic`, `command`, `none`, or the name of a "
            "plugin. With `none`, disabled hosts stay powered on."
        ),
    ] = "none"
    bmc_file: Annotated[
        str,
        about(
            "The path of a CSV file with the columns `host,address,username,password`. The "
            "`redfish` and `ipmi` drivers require this file. A relative path is the name of a "
            "systemd credential."
        ),
    ] = ""
    ca_file: Annotated[
        str,
        about(
            "The path of a PEM file for the `redfish` driver. moacs trusts only the certificate "
            "authorities and the individual BMC certificates in this file. If it is empty, moacs "
            "trusts the public authorities."
        ),
    ] = ""
    command: Annotated[
        str,
        about(
            "The program for the `command` driver. moacs runs it without a shell, as `COMMAND "
            "on|off|status HOST`. `off` must shut the host down gracefully. The last word that "
            "`status` prints must be `on` or `off`."
        ),
    ] = ""
    ironic_cloud: Annotated[
        str,
        about(
            "The name of the cloud in clouds.yaml that has Ironic. If it is empty, moacs uses "
            "Ironic in the cloud that it manages."
        ),
    ] = ""
    ironic_node: Annotated[
        str,
        about(
            "The name of a host's node in Ironic. moacs replaces `{host}` with the name of the "
            "host, and `{short}` with the name without its domain."
        ),
    ] = "{host}"
    off_delay_minutes: Annotated[
        Delay,
        about(
            "How many minutes moacs waits after it disables a host before it powers the host off. "
            "0 means no delay. If it is empty, the delay is 30 minutes, or 5 minutes once moacs "
            "has learned the host's reserve."
        ),
    ] = None
    on_at_once: Annotated[
        Positive, about("The maximum number of hosts that moacs powers on within 15 seconds.")
    ] = 5
    timeout_minutes: Annotated[
        Period,
        about("How many minutes a host may take to shut down, or to boot and report to Nova."),
    ] = 15
    host_watts: Annotated[
        Words,
        about(
            "The power consumption of hosts that moacs cannot measure, such as `old-*:220-480, "
            "gpu:600`. Each entry has a host or an aggregate, a colon, and the watts with no "
            "servers. A dash and the watts at full CPU load may follow. `*` matches any text, and "
            "the first entry that matches a host applies. A measurement overrides an entry."
        ),
    ] = ()
    idle_watts: Annotated[
        Span,
        about(
            "The power consumption of a host that is powered on and has no servers, in watts. It "
            "applies to hosts that have no measurement and no entry in `host_watts`."
        ),
    ] = 150
    peak_watts: Annotated[
        Span,
        about(
            "The power consumption of a host with an average number of cores at full CPU load, in "
            "watts. It applies while moacs knows the peak of no host."
        ),
    ] = 400
    noise_percent: Annotated[
        Annotated[float, Meta(ge=0, le=50)],
        about(
            "How far a host's watts may be from the usual watts of its hardware, and still count "
            "as equal. A disabled host must also be this much better before it replaces other "
            "hosts. This keeps noise in the measurements from causing migrations."
        ),
    ] = 10
    price_per_kwh: Annotated[
        Span,
        about(
            "The price of one kWh. `moacs plan` and `moacs savings` then also show money. 0 means "
            "that no price is set."
        ),
    ] = 0

    def __post_init__(self) -> None:
        for entry in self.host_watts:
            watts_entry(entry)
        try:
            words = shlex.split(self.command)
        except ValueError:
            raise ValueError("`command` has a quote that is not closed") from None
        if self.driver.lower() in BUILT_IN_DRIVERS:
            force_setattr(self, "driver", self.driver.lower())
        if self.driver in ("redfish", "ipmi") and not self.bmc_file:
            raise ValueError(f"`driver = {self.driver}` needs `bmc_file`")
        if self.driver == "command" and not words:
            raise ValueError("`driver = command` needs `command`")


class Api(Struct, frozen=True, kw_only=True):
    """The HTTP API and the web page of the daemon. They need the extra `api`."""

    listen: Annotated[
        str,
        about(
            "The address and port of the API and the web page, such as `127.0.0.1:9184`. If it is "
            "empty, the daemon does not serve them. Restart the daemon after you change this "
            "option."
        ),
    ] = ""
    cert_file: Annotated[
        str,
        about(
            "A PEM file with the TLS certificate and its chain. If it is empty, the daemon serves "
            "plain HTTP. A relative path names a systemd credential."
        ),
    ] = ""
    key_file: Annotated[
        str,
        about(
            "A PEM file with the private key of the certificate, without a passphrase. If it is "
            "empty, the key must be in `cert_file`. A relative path names a systemd credential."
        ),
    ] = ""
    url: Annotated[
        str,
        about(
            "The address at which people open the web page, such as "
            "`https://ops.example.com/moacs/`. Notifications link to it. Set it if you use a "
            "reverse proxy."
        ),
    ] = ""
    policy_file: Annotated[
        str,
        about(
            "An oslo.policy file that says who may use the API and the web page. If it is empty, "
            "each route needs the admin role."
        ),
    ] = ""

    def __post_init__(self) -> None:
        if self.listen:
            host_and_port(self.listen)
        if self.key_file and not self.cert_file:
            raise ValueError("`key_file` needs `cert_file`")
        if not re.fullmatch(r"https?://[\w.:\[\]-]+(/[\w.~/-]*)?|", self.url, re.ASCII):
            raise ValueError("`url` must look like https://ops.example.com/moacs/")


class Notify(Struct, frozen=True, kw_only=True):
    """Where moacs announces waiting plans, alarms, and the end of drains and rolls.

    These URLs are secrets. moacs never shows them.
    """

    webhook: Annotated[str, about("moacs sends each event to this URL, as a POST with JSON.")] = ""
    urls: Annotated[
        str,
        about(
            "Apprise URLs for chat or e-mail, separated by spaces, such as "
            "`mmosts://chat.example.com/TOKEN`. They need the extra `notify`."
        ),
    ] = ""
    summary_time: Annotated[
        str,
        about(
            "The time of a daily summary in `[run] time_zone`, such as `08:00`. If it is empty, "
            "moacs sends no summary."
        ),
    ] = ""

    def __post_init__(self) -> None:
        if not re.fullmatch(r"(?i)https?://[^\s/?#]\S*|", self.webhook):
            raise ValueError("`webhook` must be one URL that begins with http:// or https://")
        if not re.fullmatch(r"([01]?[0-9]|2[0-3]):[0-5][0-9]|", self.summary_time):
            raise ValueError("`summary_time` must be a time of day, such as 08:00")


class State(Struct, frozen=True, kw_only=True):
    """Where moacs keeps its journal and its lock.

    Restart the daemon after you change this section.
    """

    directory: Annotated[
        str,
        about(
            "The directory for the state of moacs. Each cloud needs its own directory. If it is "
            "empty, moacs uses `$STATE_DIRECTORY`. If that variable is not set, moacs uses "
            "`$XDG_STATE_HOME/moacs`, which is `~/.local/state/moacs` by default."
        ),
    ] = ""
    journal_url: Annotated[
        str,
        about(
            "The database URL of the journal, such as `mysql+pymysql://user:password@host/moacs`. "
            "If it is empty, the journal is an SQLite file in `directory`."
        ),
    ] = ""
    lock_url: Annotated[
        str,
        about(
            "The URL of the lock service, such as `redis://host:6379` or `etcd3+http://host:2379`. "
            "If it is empty, the lock is a file in `directory`."
        ),
    ] = ""
    retention_days: Annotated[Period, about("How many days of history the journal keeps.")] = 90

    def __post_init__(self) -> None:
        for option in ("journal_url", "lock_url"):
            if not re.fullmatch(r"[\w+]+://.*|", getattr(self, option)):
                raise ValueError(f"`{option}` must be a URL")
        if not re.match(r"(sqlite|mysql|mariadb)\b|$", self.journal_url):
            raise ValueError(
                "`journal_url` must be a MariaDB, MySQL or SQLite URL. Other databases are not "
                "supported"
            )
        if re.match(r"(?i)(mysql|postgresql)\b", self.lock_url):
            raise ValueError(
                "`lock_url` must not be a database. With a database, moacs cannot detect a lost "
                "lock, so two daemons could act at the same time. Use Redis or etcd"
            )


class Delays(NamedTuple):
    """In seconds."""

    sleep: float
    host_cooldown: float
    off: float


class Config(Struct, frozen=True, kw_only=True):
    run: Run = Run()
    cloud: Cloud = Cloud()
    scope: Scope = Scope()
    nova: Nova = Nova()
    neighborhoods: Neighborhoods = Neighborhoods()
    load: Load = Load()
    usage: Usage = Usage()
    prometheus: Prometheus = Prometheus()
    solver: Solver = Solver()
    budget: Budget = Budget()
    reserve: Reserve = Reserve()
    migration: Migration = Migration()
    power: Power = Power()
    api: Api = Api()
    notify: Notify = Notify()
    state: State = State()
    usage_options: dict[str, str] = {}  # free-form, for usage sources of other packages
    power_options: dict[str, str] = {}  # free-form, for power drivers of other packages

    @property
    def saves_watts(self) -> bool:
        return self.solver.objective == "power" and self.solver.name == "moacs"

    @property
    def plans_by_time_of_day(self) -> bool:
        return self.load.by_time_of_day and self.load.cpu_limit_percent > 0 and self.run.acts_often

    def delays(self, *, is_learned: bool = False) -> Delays:
        """Long delays protect against bursts. A learned reserve does that at a lower cost."""
        sleep, off = self.reserve.sleep_delay_minutes, self.power.off_delay_minutes
        cooldown = self.budget.host_cooldown_hours
        return Delays(
            60 * ((30 if is_learned else 120) if sleep is None else sleep),
            3600 * ((0 if is_learned else 6) if cooldown is None else cooldown),
            60 * ((5 if is_learned else 30) if off is None else off),
        )
