"""Every option, with its default, its limits and its help. The sample and docs are made of it."""

import re
import shlex
from typing import Annotated, Literal

from msgspec import Meta, Struct
from msgspec.structs import force_setattr

from adapters.errors import nearest
from adapters.snapshot import page_size_of
from moacs_operator.config.solver_names import SolverName
from moacs_operator.config.times import cron_trigger, parse_windows, time_zone

Words = tuple[str, ...]
Count = Annotated[int, Meta(ge=0, le=10**9)]
Positive = Annotated[int, Meta(ge=1, le=1000)]
Span = Annotated[float, Meta(ge=0, le=10**6)]
Period = Annotated[float, Meta(ge=0.01, le=10**6)]
Percent = Annotated[float, Meta(ge=0, le=1000)]
Share = Annotated[float, Meta(ge=1, le=1000)]
LogLevel = Literal["debug", "info", "warning", "error"]
FREE_FORM = ("usage_options", "power_options")  # sections
BUILT_IN_DRIVERS = ("none", "redfish", "ipmi", "ironic", "command")
ALSO_MOVE = ("stopped", "numa", "locked")


def about(text: str) -> Meta:
    return Meta(description=text)


class Run(Struct, frozen=True, kw_only=True):
    """When `moacs run` works, and whether it acts."""

    dry_run: Annotated[
        bool, about("`moacs run` plans and logs, but changes nothing. Other commands ignore this.")
    ] = True
    approval: Annotated[
        bool, about("A cycle's migrations and disabling wait for `moacs approve`. Waking does not.")
    ] = False
    interval_seconds: Annotated[Period, about("Time between consolidation cycles.")] = 600
    cron: Annotated[
        str, about("Run cycles at these times instead, such as `*/15 22-23 * * mon-fri`.")
    ] = ""
    windows: Annotated[
        Words,
        about(
            "Migrate, disable and power off only within these, such as `Mon-Fri 22:00-06:00, Sun "
            "00:00-24:00`. Days are those on which a window opens. Empty is always."
        ),
    ] = ()
    time_zone: Annotated[str, about("For `cron` and `windows`, such as Europe/Helsinki.")] = "UTC"
    hung_seconds: Annotated[
        Period,
        about("Work that makes no progress for this long stops the systemd watchdog's pings."),
    ] = 600
    log_level: Annotated[LogLevel, about("`debug` adds each call to the cloud.")] = "info"
    listen: Annotated[
        str, about("Where the daemon serves /metrics and /healthz. Empty is nowhere.")
    ] = "127.0.0.1:9183"

    def __post_init__(self) -> None:
        time_zone(self.time_zone)
        parse_windows(self.windows)
        if self.cron:
            cron_trigger(self.cron, self.time_zone)
        port = re.fullmatch(r".+:([0-9]{1,5})", self.listen)
        if self.listen and not (port and int(port[1]) < 2**16):
            raise ValueError("`listen` must look like 127.0.0.1:9183")


class Cloud(Struct, frozen=True, kw_only=True):
    """How to reach OpenStack. Credentials come from clouds.yaml or OS_* variables."""

    name: Annotated[
        str, about("The cloud in clouds.yaml, unless --os-cloud or OS_CLOUD names one.")
    ] = ""
    clouds_file: Annotated[
        str,
        about(
            "Where that cloud is looked for first, and any other after the usual places. "
            "OS_CLIENT_CONFIG_FILE overrides both."
        ),
    ] = "/etc/moacs/clouds.yaml"
    timeout_seconds: Annotated[Period, about("For each call.")] = 30
    concurrency: Annotated[Positive, about("Reads at once.")] = 8


class Scope(Struct, frozen=True, kw_only=True):
    """What may be touched. A host must match every list that is set. `*` matches anything."""

    aggregates: Annotated[Words, about("Only hosts in one of these aggregates.")] = ()
    zones: Annotated[Words, about("Only hosts in one of these availability zones.")] = ()
    hosts: Annotated[Words, about("Only these hosts.")] = ()
    exclude_hosts: Annotated[Words, about("Never these hosts.")] = ()
    exclude_aggregates: Annotated[
        Words, about("Never hosts in one of these aggregates. They are no part of the reserve.")
    ] = ()
    keep_on: Annotated[
        Words,
        about(
            "Hosts or aggregates that run something which no API shows, such as Ceph OSDs. They "
            "take servers and count for the reserve, but are never powered off, or disabled to "
            "save power."
        ),
    ] = ()
    ignore_services: Annotated[
        Words,
        about(
            "Services that do not keep a host on, by the names that `moacs doctor` shows, such as "
            "`DHCP agent`. Only for a service that the cloud does not need on those hosts."
        ),
    ] = ()
    blazar_pool: Annotated[
        str,
        about(
            "Blazar's free pool. Its hosts, and those of leases, are never touched. Empty if "
            "there is no Blazar."
        ),
    ] = "freepool"
    exclude_projects: Annotated[Words, about("Never move the servers of these project ids.")] = ()
    exclude_flavors: Annotated[Words, about("Never move servers of these flavor names.")] = ()
    also_move: Annotated[
        Words,
        about(
            "Any of `stopped` (by cold migration), `numa` (with a NUMA topology, pinned CPUs or "
            "huge pages) and `locked`. `moacs plan` says what each would gain."
        ),
    ] = ()
    host_projects: Annotated[
        Words,
        about(
            "The servers of these project ids belong to their host, as a canary does. They never "
            "move. It can be disabled with them, but is not powered off while one runs."
        ),
    ] = ()
    host_flavors: Annotated[Words, about("The same, for these flavor names.")] = ()
    opt_out_metadata: Annotated[
        Words, about("Never move a server with one of these metadata keys, unless it is `false`.")
    ] = ("moacs_opt_out",)
    largest_server_mb: Annotated[
        Count, about("Never move a server with more memory. 0 is no limit.")
    ] = 0
    underused_percent: Annotated[
        Percent,
        about(
            "The paper's threshold: only hosts that are less full than this give or take "
            "servers. 0 is no threshold."
        ),
    ] = 0
    honor_soft_groups: Annotated[
        bool, about("Treat soft affinity and soft anti-affinity as binding.")
    ] = True
    may_read_volume_keys: Annotated[
        bool,
        about(
            "Barbican lets this user read the keys of encrypted volumes, which Nova needs to move "
            "their servers. Otherwise those stay."
        ),
    ] = False
    uniform_cpu_model: Annotated[
        bool, about("Guests see one CPU model on all hosts, so do not compare CPU features.")
    ] = False

    def __post_init__(self) -> None:
        for option in ("hosts", "exclude_hosts", "exclude_projects", "host_projects"):
            if any(len(name.split()) > 1 for name in getattr(self, option)):
                raise ValueError(f"`{option}` needs commas between its names")
        force_setattr(self, "also_move", tuple(word.lower() for word in self.also_move))
        if not set(self.also_move) <= set(ALSO_MOVE):
            raise ValueError(f"`also_move` takes any of {', '.join(ALSO_MOVE)}, with commas")


class Nova(Struct, frozen=True, kw_only=True):
    """What nova.conf says and no API shows. `moacs doctor --nova-conf FILE` compares the two."""

    max_instances_per_host: Annotated[
        Count, about("The scheduler's cap on the servers of a host. 0 is none.")
    ] = 0
    aggregates_raise_cap: Annotated[
        bool, about("NumInstancesFilter is off, so an aggregate's cap counts even if it is higher.")
    ] = False
    host_passthrough: Annotated[
        bool, about("Any host has `cpu_mode = host-passthrough`: move only between equal CPUs.")
    ] = False
    huge_pages: Annotated[
        Words,
        about(
            "Hosts or aggregates with huge pages, and their size, such as `dpdk-*:1GB`. A host "
            "whose guests use such pages need not be listed."
        ),
    ] = ()
    storage: Annotated[
        Words,
        about(
            "Where hosts keep their servers' disks, such as `gpu-*:local, *:ceph`. Each entry has "
            "a host or an aggregate, and then `local`, `lvm`, or your name for a shared pool. The "
            "first entry that matches a host counts. A disk never moves between two of these."
        ),
    ] = ()

    def __post_init__(self) -> None:
        for name, _, place in (entry.rpartition(":") for entry in self.storage):
            if not re.fullmatch(r"[^:]+", name.strip()) or len(place.split()) != 1:
                raise ValueError("`storage` needs entries like gpu-*:local, with commas between")
            word = place.strip().lower()
            if (meant := nearest(word, ("local", "lvm"), 0.8)) not in (None, word):
                raise ValueError(f"`storage` would take {word!r} for a shared pool. Write {meant}")
        for name, _, size in (entry.rpartition(":") for entry in self.huge_pages):
            if not (name and page_size_of(size)):
                raise ValueError("`huge_pages` needs entries like dpdk-*:1GB")


class Neighborhoods(Struct, frozen=True, kw_only=True):
    """Servers stay in their neighborhood: by default, the hosts in exactly the same aggregates."""

    metadata_key: Annotated[
        str,
        about(
            "Group hosts by this aggregate metadata key instead, such as `rack`. Hosts that "
            "differ in zone or in other metadata still stay apart."
        ),
    ] = ""
    equivalent: Annotated[
        Words, about("Aggregates to treat as one, such as `rack-1 + rack-2, gpu-a + gpu-b`.")
    ] = ()

    def __post_init__(self) -> None:
        if any("+" not in names for names in self.equivalent):
            raise ValueError("`equivalent` joins names with +, as in `rack-1 + rack-2`")


class Load(Struct, frozen=True, kw_only=True):
    """Measured load, in percent of a host's physical cores and memory."""

    cpu_target_percent: Annotated[Share, about("A move may fill a destination to this.")] = 80
    memory_target_percent: Annotated[Share, about("The same, for memory.")] = 90
    cpu_limit_percent: Annotated[
        Percent, about("A host that stays above this is relieved. 0 is never.")
    ] = 90
    memory_limit_percent: Annotated[Percent, about("The same, for memory.")] = 95
    sustained_minutes: Annotated[Span, about("How long it must stay there.")] = 10

    def __post_init__(self) -> None:
        for kind in ("cpu", "memory"):
            if 0 < getattr(self, f"{kind}_limit_percent") < getattr(self, f"{kind}_target_percent"):
                raise ValueError(
                    f"`{kind}_limit_percent` must not be below `{kind}_target_percent`"
                )


class Usage(Struct, frozen=True, kw_only=True):
    """Where measured use comes from. A server with no measurement counts as its whole flavor."""

    source: Annotated[
        str,
        about("`diagnostics` (Nova's; CPU only), `prometheus`, `gnocchi`, `none`, or a plugin."),
    ] = "diagnostics"
    percentile: Annotated[float, Meta(ge=1, le=100), about("Plan on this percentile.")] = 95
    window_hours: Annotated[Period, about("Of this much history.")] = 24
    max_age_minutes: Annotated[
        Period, about("With no sample this recent, a server is unmeasured.")
    ] = 30
    diagnostics_per_second: Annotated[Period, about("The most calls to Nova's diagnostics.")] = 20
    plan_seconds: Annotated[
        Period, about("The longest that `moacs plan` and `explain` spend on diagnostics.")
    ] = 16


class Prometheus(Struct, frozen=True, kw_only=True):
    """For `source = prometheus`. Custom queries are instant queries, in cores and MiB."""

    url: Annotated[str, about("The server's address.")] = "http://127.0.0.1:9090"
    servers: Annotated[
        Literal["libvirt", "libvirt_kumina", "ceilometer", "none"],
        about(
            "The preset for servers. `libvirt` is inovex's exporter, which Kolla ships. "
            "`libvirt_kumina` is Debian's, with --libvirt.export-nova-metadata; it has CPU only."
        ),
    ] = "libvirt"
    hosts: Annotated[Literal["node_exporter", "none"], about("The preset for hosts.")] = (
        "node_exporter"
    )
    server_label: Annotated[str, about("Overrides the label that holds a server's id.")] = ""
    server_cpu_query: Annotated[
        str,
        about(
            'Overrides the preset\'s query, in cores. A matcher such as `domain=~"$part"` lets '
            "a large cloud be asked in parts."
        ),
    ] = ""
    server_memory_query: Annotated[str, about("The same, in MiB.")] = ""
    host_label: Annotated[str, about("Overrides the label that holds a host's name.")] = ""
    host_cpu_query: Annotated[str, about("Overrides the preset's query.")] = ""
    host_memory_query: Annotated[str, about("Overrides the preset's query.")] = ""
    host_watts_query: Annotated[
        str, about("What each host draws now, by `host_label`. It is used with any usage source.")
    ] = ""
    tenant: Annotated[str, about("For Mimir and Cortex: sent as X-Scope-OrgID.")] = ""
    username: Annotated[str, about("For basic authentication.")] = ""
    secret_file: Annotated[
        str,
        about(
            "Holds the password, or with no username a bearer token. A relative path is "
            "one of systemd's credentials."
        ),
    ] = ""
    ca_file: Annotated[
        str, about("Trust this certificate authority instead of the usual ones.")
    ] = ""
    client_cert_file: Annotated[
        str, about("A client certificate and its key, in one PEM file.")
    ] = ""

    def __post_init__(self) -> None:
        if not re.match(r"https?://[^/]", self.url):
            raise ValueError("`url` must start with http:// or https://")
        if not re.fullmatch(r"[!-~]*", self.tenant):
            raise ValueError("`tenant` must be ASCII, with no space")
        for kind, preset in (("server", self.servers), ("host", self.hosts)):
            label = getattr(self, f"{kind}_label")
            custom = getattr(self, f"{kind}_cpu_query") or getattr(self, f"{kind}_memory_query")
            if not re.fullmatch(r"[A-Za-z_]\w*|", label) or (
                custom and preset == "none" and not label
            ):
                raise ValueError(f"`{kind}_label` must be the name of a label")


class Solver(Struct, frozen=True, kw_only=True):
    """The search. docs/algorithm.md explains it."""

    name: Annotated[SolverName, about("The others are baselines.")] = "moacs"
    seed: Annotated[Count, about("The same seed and cloud give the same plan.")] = 0
    time_limit_seconds: Annotated[Period, about("Then the best plan so far is used.")] = 120
    effort: Annotated[float, Meta(ge=0.01, le=1000), about("Scales the search's work.")] = 1


class Budget(Struct, frozen=True, kw_only=True):
    """Limits on one cycle, and rests between cycles. 0 is no limit."""

    max_migrations: Annotated[Count, about("In one plan.")] = 200
    max_migrations_per_host: Annotated[
        Span, about("In one plan, on average for each host that it releases.")
    ] = 0
    max_hosts: Annotated[Count, about("Released by one plan.")] = 0
    max_disabled_hosts: Annotated[
        Count, about("Disabled by moacs at once, idle ones included.")
    ] = 0
    max_power_cycles_per_week: Annotated[
        Count, about("Of one host. One that has had them stays in use.")
    ] = 14
    server_cooldown_hours: Annotated[
        Span, about("A server that was moved stays put this long, unless its host needs relief.")
    ] = 12
    host_cooldown_hours: Annotated[
        Span, about("A host that was woken, or whose drain failed, is kept this long.")
    ] = 6


class Reserve(Struct, frozen=True, kw_only=True):
    """What stays enabled and free, for each neighborhood and kind of host: the larger spare."""

    spare_hosts: Annotated[Span, about("This many times its largest host.")] = 1
    spare_percent: Annotated[
        Percent, about("This share of all its hosts, enabled or disabled by moacs.")
    ] = 5
    ignore_traits: Annotated[
        Words,
        about(
            "Custom traits for which no host is kept until a server asks, such as `CUSTOM_RACK_*`."
        ),
    ] = ()
    sleep_margin_percent: Annotated[
        Percent,
        about("Hosts are disabled only if this further share of what is allocated stays free."),
    ] = 5
    sleep_delay_minutes: Annotated[
        Span, about("After a wake, no host of that neighborhood is disabled for this long.")
    ] = 120
    check_seconds: Annotated[Period, about("Time between checks for hosts to wake.")] = 30
    confirm_seconds: Annotated[
        Span,
        about(
            "A host that is enabled with no boot must show in this time that its libvirt works. "
            "Keep it above twice Nova's update_resources_interval. 0 takes it on trust."
        ),
    ] = 150


class Migration(Struct, frozen=True, kw_only=True):
    """How plans are carried out."""

    concurrent: Annotated[Positive, about("Migrations at once, in all.")] = 4
    per_source: Annotated[Positive, about("Match Nova's max_concurrent_live_migrations.")] = 1
    per_destination: Annotated[Positive, about("Migrations into one host at once.")] = 2
    poll_seconds: Annotated[Period, about("Time between looks at a migration.")] = 1
    attempts: Annotated[
        Positive, about("For each move. The last goes to another host if it can.")
    ] = 3
    retry_seconds: Annotated[
        Span, about("The wait before the second attempt. It then doubles.")
    ] = 5
    deadline_seconds: Annotated[Period, about("A migration may take this long,")] = 300
    deadline_seconds_per_gb: Annotated[
        Span, about("and this much more for each GiB of memory,")
    ] = 30
    deadline_seconds_per_disk_gb: Annotated[
        Span, about("and for each GB of disk that is copied. A shared disk is not.")
    ] = 10
    stall_seconds: Annotated[
        Span,
        about(
            "A live migration ends before its deadline if the memory that is left to copy has not "
            "fallen for this long. Raise it if Nova's auto-converge needs longer. 0 is never."
        ),
    ] = 60
    on_deadline: Annotated[
        Literal["abort", "force-complete"],
        about(
            "How a migration that is late or stalled ends. `force-complete` may pause the guest."
        ),
    ] = "abort"
    port_seconds: Annotated[
        Period, about("After a move, ports that were up have this long to be up again.")
    ] = 60
    on_failure: Annotated[
        Literal["roll-back", "keep"],
        about("What becomes of the moves of a drain that cannot finish."),
    ] = "roll-back"
    avoid_hours: Annotated[
        Span, about("How long a failing server or host is first avoided, and a power fault lasts.")
    ] = 24
    breaker_failures: Annotated[Positive, about("This many failed attempts halt the cycle,")] = 10
    breaker_minutes: Annotated[Span, about("and further cycles for this long.")] = 60
    disable_first: Annotated[
        bool, about("Disable a host before its drain, for clouds without the scheduler plugin.")
    ] = False
    publish_marks: Annotated[
        bool, about("Keep the aggregates moacs-draining and moacs-hot, for the scheduler plugin.")
    ] = True

    def seconds_for(self, memory_gb: float, disk_gb: float) -> float:
        """The deadline of a migration that copies this much."""
        return (
            self.deadline_seconds
            + self.deadline_seconds_per_gb * memory_gb
            + self.deadline_seconds_per_disk_gb * disk_gb
        )


class Power(Struct, frozen=True, kw_only=True):
    """Powering down the hosts that moacs disabled."""

    driver: Annotated[
        str, about("`redfish`, `ipmi`, `ironic`, `command`, or a plugin. `none` leaves them on.")
    ] = "none"
    bmc_file: Annotated[
        str,
        about(
            "For `redfish` and `ipmi`: CSV with host,address,username,password. A relative path "
            "is one of systemd's credentials."
        ),
    ] = ""
    ca_file: Annotated[
        str, about("For `redfish`: trust only these authorities, and these BMCs' own certificates.")
    ] = ""
    command: Annotated[
        str,
        about(
            "Run with no shell as `COMMAND on|off|status HOST`. `off` must shut down softly, "
            "and `status` must print `on` or `off` last."
        ),
    ] = ""
    ironic_cloud: Annotated[
        str, about("The cloud in clouds.yaml with Ironic, if it is another.")
    ] = ""
    ironic_node: Annotated[
        str,
        about("A host's node in Ironic. {host} is its name, and {short} that without a domain."),
    ] = "{host}"
    off_delay_minutes: Annotated[Span, about("From disabling a host to powering it off.")] = 30
    on_at_once: Annotated[Positive, about("The most hosts powered on within 15 seconds.")] = 5
    timeout_minutes: Annotated[Period, about("For a host to shut down, or to boot and report.")] = (
        15
    )
    idle_watts: Annotated[
        Span, about("An idle host's draw, for estimates; and for savings, if not measured.")
    ] = 150
    peak_watts: Annotated[Span, about("A fully busy host's draw, for estimates.")] = 400

    def __post_init__(self) -> None:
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


class State(Struct, frozen=True, kw_only=True):
    """The journal and the lock. Changes here need a restart."""

    directory: Annotated[
        str, about("One for each cloud. Empty is $STATE_DIRECTORY, or else $XDG_STATE_HOME/moacs.")
    ] = ""
    journal_url: Annotated[
        str,
        about("Such as mysql+pymysql://user:password@host/moacs. Empty is SQLite, in `directory`."),
    ] = ""
    lock_url: Annotated[
        str,
        about("Such as redis://host:6379 or etcd3+http://host:2379. Empty locks `directory`."),
    ] = ""
    retention_days: Annotated[Period, about("How long the journal keeps history.")] = 90

    def __post_init__(self) -> None:
        for option in ("journal_url", "lock_url"):
            if not re.fullmatch(r"[\w+]+://.*|", getattr(self, option)):
                raise ValueError(f"`{option}` must be a URL")
        if not re.match(r"(sqlite|mysql|mariadb)\b|$", self.journal_url):
            raise ValueError("`journal_url` must be of MariaDB, MySQL or SQLite: no other works")
        if re.match(r"(?i)(mysql|postgresql)\b", self.lock_url):
            raise ValueError(
                "`lock_url` must not be a database, where a lost lock goes unnoticed and two "
                "daemons could act. Use Redis or etcd"
            )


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
    state: State = State()
    usage_options: dict[str, str] = {}  # free-form, for usage sources of other packages
    power_options: dict[str, str] = {}  # the same, for their power drivers
