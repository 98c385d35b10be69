"""What moacs has learned about demand and migrations, and a snapshot cannot show."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache

from msgspec import Struct

from adapters.snapshot import MEMORY_MB, VCPU, Resources
from moacs_operator.config.times import time_zone
from moacs_operator.policy.cloud.resources import amount

SLOT_MINUTES = 10
SLOTS_A_DAY = 24 * 60 // SLOT_MINUTES
ANY_SERVER = ""  # otherwise a need is a trait or resource class, such as "with VGPU"
Minutes = dict[str, dict[str, list[int]]]
"""By need and resource class: the net change of demand in each minute of one hour."""


@lru_cache(1024)  # each forecast asks for the same hours again
def slot_of(time: float, zone: str) -> int:
    """The number of the ten minutes in the local week, from Monday at 00:00."""
    local = datetime.fromtimestamp(time, time_zone(zone))
    return local.weekday() * SLOTS_A_DAY + (local.hour * 60 + local.minute) // SLOT_MINUTES


@dataclass(frozen=True)
class Growth:
    """How far the demand for one resource class rises while a host boots."""

    recurring: Sequence[int]  # for each slot of the week
    bursts: int  # in addition, at any time

    def recurs(self, slot: int, minutes_ahead: int = 0) -> int:
        slots = range(slot, slot + minutes_ahead // SLOT_MINUTES + 1)
        return max(self.recurring[each % len(self.recurring)] for each in slots)


@dataclass(frozen=True)
class Forecast:
    """For one reserve. `growth` is by need and resource class, and None while history is short."""

    hours: int = 0  # of history
    lead_minutes: int = 0  # from a rise in demand until another host can take servers
    boot_seconds: float | None = None  # if it was measured
    growth: Mapping[str, Mapping[str, Growth]] | None = None


@dataclass(frozen=True)
class Outlook:
    slot: int = 0  # of the present time
    forecasts: Mapping[str, Forecast] = field(default_factory=dict)  # by reserve
    # By neighborhood: what deleted servers held within `[budget] patience_minutes`.
    given_up: Mapping[str, Resources] = field(default_factory=dict)
    failed: frozenset[str] = frozenset()  # the servers whose last migrations failed
    notes: tuple[str, ...] = ()  # what is missing


class ReserveSize(Struct, frozen=True, kw_only=True):
    name: str
    neighborhoods: tuple[str, ...]
    hosts: float  # in units of the largest host, for the resource class that needs the most
    amounts: dict[str, int]
    is_learned: bool  # it is larger than the settings alone would make it
    history_hours: int
    why: str

    @property
    def text(self) -> str:
        sizes = " and ".join(amount(r, self.amounts.get(r, 0)) for r in (VCPU, MEMORY_MB))
        hosts = f"{self.hosts:g} host{'' if self.hosts == 1 else 's'}"
        return f"The reserve of {self.name} is {sizes}, which is the size of {hosts}. {self.why}"
