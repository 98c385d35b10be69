"""Why a host that the plan would disable stays enabled. Each reason goes into the cycle's summary.

| When              | It stays enabled if                                    | Decided in          |
|-------------------|--------------------------------------------------------|---------------------|
| At any time       | A pause, a stop, the breaker or a window halts moacs   | `writer.why_halt`   |
| At a new snapshot | A host is overloaded, or its migrations no longer fit  | `revalidate.py`     |
| Before emptying   | The reserve would be too small without it              | `why_not_begin`     |
| While emptying    | A migration failed, or a neighbor was just enabled     | `verdict_meanwhile` |
| After emptying    | It is not empty, is off limits, or is in the reserve   | `verdict_at_end`    |
| As it is disabled | Nova refuses, or does not change its service           | `verdict_on_error`  |

policy/advice/explain.py says why a host is not in the plan.
"""

from collections.abc import Collection
from dataclasses import dataclass

from adapters.errors import CloudError
from moacs_operator.execution.acting.actor import Actor
from moacs_operator.execution.migration.precheck import HostUnreadable
from moacs_operator.execution.plans.host_release import HostRelease
from moacs_operator.execution.states import ReleaseState
from moacs_operator.execution.writer import ServiceNotSet
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.reserve.reserve import Reserve
from moacs_operator.policy.rules.cooldowns import recently_enabled
from moacs_operator.policy.rules.state import CloudState

_TO_CONFIRM_SECONDS = 120  # for Nova to free a source, or to list a server that it has placed


@dataclass(frozen=True)
class Verdict:
    """How the emptying of a host ends. FAILED leads to a rollback."""

    state: ReleaseState
    why: str = ""
    needs_cooldown: bool = False


_ENABLED_AGAIN = Verdict(ReleaseState.KEPT, "it was enabled while moacs was emptying it", True)


def kept(why: str) -> Verdict:
    return Verdict(ReleaseState.KEPT, why)


def _failed(why: str, *, needs_cooldown: bool = True) -> Verdict:
    return Verdict(ReleaseState.FAILED, why, needs_cooldown)


class Verdicts:
    """A verdict of None means that moacs continues to empty the host."""

    def __init__(self, actor: Actor, idle: set[str]) -> None:
        """`idle` are the hosts to disable that need no migration."""
        self._actor, self._clock, self._idle = actor, actor.clock, idle
        self._idle_may_go: dict[str, object] = {}  # by reserve: the data that showed it

    def why_not_begin(self, host: str, leaving: Collection[str]) -> str | None:
        """Why the host could not be disabled, even after all hosts in `leaving` are empty."""
        return self._why_needed(host, leaving, is_empty=False)

    def verdict_meanwhile(self, release: HostRelease) -> Verdict | None:
        """This makes no API call."""
        if bad := next((move for move in release.moves if move.has_failed), None):
            return _failed(bad.failure, needs_cooldown=not bad.is_blameless)
        if release.is_emptied:
            return None
        if any(move.was_deleted and move.source == release.host for move in release.moves):
            return kept("a server was deleted during its migration, which can orphan an allocation")
        why = self._why_none_is_disabled(self._actor.tracker.reserve_of(release.host))
        return kept(why) if why else _ENABLED_AGAIN if release.is_enabled_again else None

    def verdict_at_end(
        self, release: HostRelease, state: CloudState, *, moving: bool
    ) -> Verdict | None:
        """Call when its migrations are done. `state` is a new snapshot of the host."""
        host = state.hosts.get(release.host)
        if host and release.awaits_confirmation(host) and state.is_empty(host.name):
            return Verdict(ReleaseState.DISABLED)
        if not host or state.rules.off_limits(host):
            return kept("in the meantime, someone disabled it, it went down, or it was quarantined")
        if release.is_enabled_again:
            why = self._why_none_is_disabled(self._actor.tracker.reserve_of(release.host))
            return kept(why) if why else _ENABLED_AGAIN
        if not state.is_empty(host.name):
            if not release.moves:
                return kept("it is no longer empty")
            holder = min((*state.residents[host.name], *host.leaked))
            held = f"Nova or Placement still shows {holder} on it"
            # A server that was deleted during its migration left this. No rollback is needed.
            is_leak = not state.residents[host.name] and any(m.was_deleted for m in release.moves)
            return self._after_wait(release, kept(held) if is_leak else _failed(held))
        if not release.to_disable:
            return kept("the plan keeps it as free capacity for new servers")
        if protected := state.rules.why_protected(host):
            return kept(protected.text)
        if why := self._why_needed(host.name, [host.name], is_empty=True):
            return None if moving else kept(why)  # a migration uses capacity on two hosts
        return Verdict(ReleaseState.DISABLED)

    def verdict_on_error(self, release: HostRelease, error: CloudError) -> Verdict | None:
        if isinstance(error, HostUnreadable):
            return self._after_wait(release, kept(str(error)))
        if isinstance(error, ServiceNotSet):
            return kept("Nova did not change its service")
        return _failed(str(error).rstrip("."))

    def _after_wait(self, release: HostRelease, verdict: Verdict) -> Verdict | None:
        now = self._clock.monotonic()
        release.unconfirmed_since = release.unconfirmed_since or now
        return verdict if now > release.unconfirmed_since + _TO_CONFIRM_SECONDS else None

    def _why_none_is_disabled(self, reserve: Reserve | None) -> str | None:
        if not reserve:
            return "it is no longer in scope"
        for hold in self._actor.records.holds.of_kind(Kind.WOKEN) if reserve.is_on else ():
            if hold.subject in reserve.hosts:
                return recently_enabled(hold).text
        return None

    def _why_needed(self, host: str, leaving: Collection[str], *, is_empty: bool) -> str | None:
        reserve = self._actor.tracker.reserve_of(host)
        if not reserve or not reserve.is_on:
            return self._why_none_is_disabled(reserve)
        reading = self._actor.tracker.refresh()
        if reading and host in self._idle and self._idle_may_go.get(reserve.name) is reading:
            return self._why_none_is_disabled(reserve)
        # Cached data may allow it, but a refusal must come from newly read data.
        for read_again in (False, True) if reading else (True,):
            # These may be disabled already, but their servers still need capacity.
            emptying = () if is_empty else leaving
            room = self._actor.ready_room(reserve, read_again=read_again, also=emptying)
            if why := self._why_none_is_disabled(reserve):
                return why
            reason = reserve.why_short(room, leaving, to_disable=False)
            if is_empty:
                reason = reason or reserve.why_last_gap(room, {host})
            if not reason:
                break
        if reason:
            return f"the reserve needs it: {reason.text}"
        if host in self._idle and not read_again:
            idle = self._idle & reserve.hosts.keys()
            if not (
                reserve.why_short(room, idle, to_disable=False) or reserve.why_last_gap(room, idle)
            ):
                self._idle_may_go[reserve.name] = reading
        return None
