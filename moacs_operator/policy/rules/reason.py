"""Why a host or a server stays as it is: a stable code, a text for people, and a remedy.

Code decides by the `Code` and its fields, and never by the text, which may be reworded.
"""

from dataclasses import dataclass, replace
from enum import Flag, StrEnum, auto
from typing import Self


class _Is(Flag):
    RETRYABLE = auto()
    BLAMELESS = auto()


_LASTING = _Is(0)

SERVER = "<server>"  # in a remedy, this stands for the id of the server
SOFT_GROUPS = "Remove `honor_soft_groups = true` from [scope]"


def clear_hold(name: str = "NAME") -> str:
    """The remedy for a reason that comes from a hold in the journal."""
    return f"Fix the cause, and then clear the hold with `moacs status --clear {name}`"


class Code(StrEnum):
    """Each value is public: JSON output has it in the field `rule`."""

    remedy: str
    """What an operator can do. It is empty if there is no general advice."""
    retryable: bool
    """The cause often ends within seconds, so a migration waits before it gives up."""
    blameless: bool
    """The source host is not at fault for the blocked migration, so it gets no cooldown."""

    def __new__(cls, value: str, remedy: str = "", nature: _Is = _LASTING) -> Self:
        code = str.__new__(cls, value)
        code._value_, code.remedy = value, remedy
        code.retryable, code.blameless = _Is.RETRYABLE in nature, _Is.BLAMELESS in nature
        return code

    # The operator's settings, and other software.
    OUT_OF_SCOPE = "out of scope"
    MISTYPED_EXCLUSION = "mistyped exclusion", "Correct the name under [scope]"
    KEEP_ON = "keep_on"
    OTHER_SERVICES = "other services"
    MASAKARI = "Masakari"
    BLAZAR = "Blazar"
    BUDGET = "budget"
    PRICE = "price", "Lower [budget] min_watts_per_migration"
    FAILURE_DOMAIN = "failure domain"
    POWER_CYCLES = "power cycles"
    WELL_USED = "well used"
    MAINTENANCE = "maintenance"
    KEPT_ROOM = "make-room"

    # The state of a host.
    DRAINED = "drained"
    DISABLED = "asleep"
    DISABLED_BY_OTHERS = "disabled by others"
    HOST_DOWN = (
        "host down",
        "Start nova-compute, or evacuate the servers with `openstack server evacuate`",
    )
    ABOVE_TARGET = "hot host"
    ORPHANED_ALLOCATION = "leaked allocation"
    NETWORK_AGENT = "network agent", "Start the network agent, and try again", _Is.BLAMELESS
    UNREADABLE = "unreadable", "", _Is.RETRYABLE
    CHANGED = "changed"

    # The state of a server.
    BUSY_SERVER = "busy server", "Try again when the server's task has ended", _Is.RETRYABLE
    NOT_RUNNING = "server not running"
    LOCKED_SERVER = "locked server"
    UNMODELLED_SERVER = "unmodelled server"
    ENCRYPTED_VOLUME = (
        "encrypted volume",
        "Set [scope] may_read_volume_keys, if Barbican lets the moacs user read the keys",
    )
    VOLUME_SERVICE = (
        "volume service",
        "Start the volume service, and try again",
        _Is.RETRYABLE | _Is.BLAMELESS,
    )
    NOT_MOVABLE = "pinned server"
    BELONGS_TO_HOST = "host's own"
    OPT_OUT = "opt-out"
    SERVER_TOO_LARGE = "server too large"
    AFFINITY = "affinity"

    # A destination that does not suit a server.
    NO_CAPACITY = (
        "no room",
        "Free some capacity, raise the [load] targets, or drain fewer hosts at the same time",
        _Is.RETRYABLE,
    )
    ANTI_AFFINITY = (
        "anti-affinity",
        "Add a host to the neighborhood, or drain fewer hosts at the same time",
        _Is.RETRYABLE,
    )
    NEIGHBORHOOD = (
        "neighborhood",
        "Enable another host of the neighborhood with `moacs wake`, or join aggregates with "
        "[neighborhoods] equivalent",
    )
    NOT_NAMED = "not named", "Name a host of the same neighborhood with `--to`"
    OTHER_CELL = "other cell", "Try again after you have declared the cells", _Is.BLAMELESS
    STORAGE = "storage", "Do not migrate the server there by hand, because Nova would lose its disk"
    UNKNOWN_STORAGE = (
        "unknown storage",
        "Check the declared storage with `moacs doctor --nova-conf FILE`",
    )
    HYPERVISOR = "hypervisor"
    CPU_FEATURES = "CPU features"
    CPU_MODEL = "CPU model"
    TRAITS = "traits"
    NUMA_NODES = "NUMA nodes"
    HUGE_PAGES = "huge pages"
    MAX_UNIT = "max_unit"

    # What the journal remembers.
    QUARANTINE = "quarantine", clear_hold()
    FAILING_SERVER = "failing server", clear_hold()
    FAILING_SOURCE = "failing source", clear_hold()
    FAILING_DESTINATION = "failing destination", clear_hold()
    REFUSED_BY_NOVA = "refused by Nova", clear_hold()
    COLD_FAULT = "cold fault", clear_hold()
    NETWORK_FAULT = "network fault"
    HYPERVISOR_FAULT = "hypervisor fault"
    PORTS_DOWN = "ports down"
    STALLED_MIGRATION = "stalled migration"
    SERVER_COOLDOWN = "server cooldown"
    HOST_COOLDOWN = "host cooldown"
    RECENTLY_ENABLED = "sleep delay"

    # The plan as a whole.
    RESERVE = "reserve"
    PATIENCE = "patience", "Wait, or lower [budget] patience_minutes"
    NEEDED = "needed"
    PACKING = "packing"
    REBALANCING_FIRST = "relief first"
    ENABLING = "waking"
    REBALANCING = "relief"
    CONSOLIDATION = "consolidation"
    EMPTY = "idle"


@dataclass(frozen=True, slots=True)
class Reason:
    code: Code
    fact: str  # without its subject, so that many servers can share one line
    own_remedy: str = ""  # replaces the code's remedy with more exact advice
    subject: str = ""

    @property
    def text(self) -> str:
        return f"{self.subject} {self.fact}" if self.subject else self.fact

    @property
    def remedy(self) -> str:
        return self.own_remedy or self.code.remedy

    def about(self, subject: str) -> "Reason":
        return Reason(self.code, self.fact, self.own_remedy, subject)

    def as_cause_of(self, subject: str, effect: str) -> "Reason":
        """The same code and remedy, as the cause of something that concerns another subject."""
        return replace(self, fact=f"{effect}: {self.text}", subject=subject)
