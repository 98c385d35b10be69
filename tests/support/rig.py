"""The real cycle, executor and journal on the fake cloud, in simulated time."""

import inspect
import sqlite3
from functools import cache, partial

from adapters.clock import SimulatedClock
from adapters.fake.cloud import FakeCloud
from adapters.usage import Usage, UsageSource
from moacs_operator.execution.acting.actor import new_actor
from moacs_operator.execution.context import ReadContext
from moacs_operator.journal.database import IN_MEMORY, Database
from moacs_operator.journal.event_kinds import Topic
from moacs_operator.journal.requests import Request
from moacs_operator.journal.store import Journal
from moacs_operator.operations.cycle import apply_plan, run_cycle
from moacs_operator.operations.requests.serving import serve
from moacs_operator.operations.requests.submit import lodge
from moacs_operator.runtime.control import Control
from tests.support.clouds import DEFAULTS, configured, server


class Crash(BaseException):
    """Like kill -9, nothing in the product can catch it."""


class Tapped:
    """Stands in for an object, and sends each method call through `tap(name, call, args)`."""

    def __init__(self, target, tap):
        self._target, self._tap = target, tap

    def __getattr__(self, name):
        found = getattr(self._target, name)
        if not inspect.ismethod(found):
            return found
        return lambda *args, **named: self._tap(name, lambda: found(*args, **named), args)


class OwnClock:
    """That of the daemon's machine. It is `offset` seconds ahead of the cloud's."""

    def __init__(self, true):
        self._true, self.offset = true, 0
        self.monotonic, self.sleep = true.monotonic, true.sleep

    def now(self):
        return self._true.now() + self.offset


class _Recorded(UsageSource):
    def __init__(self, snapshot):
        self.servers = {each.id: each for each in snapshot.servers}

    def measure(self, snapshot):
        return Usage(servers=self.servers)


@cache
def _migrated():
    with Database(IN_MEMORY).transaction() as connection:
        template = sqlite3.connect(":memory:", check_same_thread=False)
        connection.connection.driver_connection.backup(template)
    return template


def _new_database():
    """A copy, because running the migrations again would take a third of most tests' time."""
    database = Database(IN_MEMORY)
    with database._engine.connect() as connection:
        _migrated().backup(connection.connection.driver_connection)
    return database


class Rig:
    def __init__(self, snapshot, base=DEFAULTS, migrate_seconds=10, model=FakeCloud, **sections):
        self.clock = SimulatedClock()
        self.cloud = model(snapshot, self.clock, migrate_seconds)
        self.config = configured(base, **sections)
        self.journal = Journal(_new_database(), OwnClock(self.clock))
        self.usage = _Recorded(snapshot)
        self.has_lock = True
        self._hooks = []
        self.journal.events.store = partial(self._store, self.journal.events.store)
        self.restart()

    def restart(self):
        """A new process: only the cloud and the journal are left."""
        cloud, journal = Tapped(self.cloud, self.tap), Tapped(self.journal, self.tap)
        self.journal.forget_clock_steps()
        self.control = Control()
        self.context = ReadContext(self.config, cloud, self.usage, journal, self.control)
        power = None if self.config.power.driver == "none" else cloud
        self.act_through(cloud, power)

    def act_through(self, cloud, power=None, meter=None):
        self.actor = new_actor(self.context, cloud, power, lambda: self.has_lock, meter)
        self.writer, self.reserve_check = self.actor.writer, self.actor.reserve_check

    def _store(self, store, event):
        """The event of a call to the cloud has its own name, since it must precede the call."""
        name = "store_write" if event.kind.topic == Topic.WRITE else "store_event"
        return self.tap(name, lambda: store(event), (event,))

    def before(self, method, event, skip=0, times=1):
        """Let `event` happen, or raise it, just before a call to the cloud or the journal."""
        self._hooks.append({"at": ("before", method), "event": event, "skip": skip, "times": times})

    def after(self, method, event, skip=0, times=1):
        self._hooks.append({"at": ("after", method), "event": event, "skip": skip, "times": times})

    def tap(self, name, call, args):
        self._fire("before", name)
        result = call()
        self._fire("after", name)
        return result

    def _fire(self, *at):
        for hook in self._hooks:
            if hook["at"] == at:
                hook["skip"] -= 1
                if -hook["times"] <= hook["skip"] < 0:
                    if isinstance(hook["event"], BaseException):
                        raise hook["event"]
                    hook["event"]()

    def run(self):
        return run_cycle(self.actor).outcome

    def apply(self, plan):
        return apply_plan(self.actor, plan).outcome

    def ask(self, action, *hosts, **fields):
        """As `moacs drain` and `moacs wake` do."""
        lodge(self.context, request := Request(action=action, hosts=hosts, **fields))
        return serve(self.actor, request).outcome

    def wait(self, minutes):
        """As the daemon does between cycles."""
        for _ in range(int(minutes * 2)):
            self.clock.sleep(30)
            self.reserve_check.check()

    def sent(self, action):
        return [call[1:] for call in self.cloud.writes if call[0] == action]

    def held(self, kind):
        return {hold.subject for hold in self.journal.holds(kind).all}

    @property
    def where(self):
        return {each.id: each.host for each in self.cloud.servers.values()}

    @property
    def disabled(self):
        return {name for name, host in self.cloud.hosts.items() if not host.enabled}


def fill(rig):
    for name, fake in rig.cloud.hosts.items():
        while fake.enabled and rig.cloud.free[name]["VCPU"] > 2:
            rig.cloud.add_server(server(f"new{len(rig.where)}", name))
