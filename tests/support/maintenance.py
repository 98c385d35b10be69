"""`moacs roll` and `moacs make-room` on a rig."""

from msgspec.structs import replace

from moacs_operator.journal.processes import this_process
from moacs_operator.journal.requests import Request, Room
from moacs_operator.operations.requests import roll as rolling
from moacs_operator.operations.requests.make_room import describe, preview_room, stand
from moacs_operator.operations.requests.roll_preview import preview_roll
from moacs_operator.operations.requests.serving import Result, serve
from moacs_operator.operations.requests.submit import lodge
from moacs_operator.policy.capacity.fits import find_flavor
from moacs_operator.policy.cloud.admission import Wish
from tests.support.clouds import server

ENDED_PROCESS = this_process().rpartition(" ")[0] + " 0"  # the same id, but an earlier start
_SERVICES = ("nova-compute", "neutron-agent")


class Patching:
    """The operator's command: it reboots a host. `harm` has each time that this was not safe.

    `failing` has exit statuses by host. The hosts in `lost` never come back.
    """

    def __init__(self, rig, seconds=300):
        self._rig, self._seconds = rig, seconds
        self.started, self.patched, self.harm, self.failing, self.lost = [], [], [], {}, set()
        self.running, self.most_at_once = set(), 0

    def __call__(self, name):
        fake = self._rig.cloud
        fake.advance()
        if fake.hosts[name].enabled or fake.residents[name] or name in fake.powered_off:
            self.harm.append(f"the command ran for {name}, which is in use or off")
        self.started.append(name)
        self.running.add(name)
        self.most_at_once = max(self.most_at_once, len(self.running))
        command = _Command(fake, self.failing.get(name, 0), fake.now + self._seconds)
        for service in _SERVICES:
            fake.kill(name, service)

        def end():
            self.running.discard(name)
            self.patched += [name] * (not command.status)
            if fake.residents.get(name):
                self.harm.append(f"{name} got a server while its command ran")
            for service in () if name in self.lost else _SERVICES:
                fake.start(name, service)

        fake.after(self._seconds, end)
        return command


class _Command:
    process = ENDED_PROCESS

    def __init__(self, fake, status, until):
        self._fake, self.status, self._until = fake, status, until

    def poll(self):
        self._fake.advance()
        self._fake.clock.sleep(10 * (self._fake.now < self._until))  # or each poll takes 0.2 s
        self._fake.advance()
        return self.status if self._fake.now >= self._until else None


def ask(rig, request):
    lodge(rig.context, request)
    cycle = serve(rig.actor, request)
    return Result(plan=cycle.plan, outcome=cycle.outcome)


def roll(
    rig, command, *hosts, at_once=1, restart=False, asking=None, process=ENDED_PROCESS, **fields
):
    """With no hosts named, it takes all."""
    request = Request(action="roll", hosts=hosts or tuple(rig.cloud.hosts), **fields)
    tools = rolling.Tools(command, asking or (lambda each, _: ask(rig, each)), process)
    return rolling.roll(rig.context, request, tools, at_once=at_once, restart=restart)


def preview(rig, *hosts, at_once=1, **fields):
    request = Request(action="roll", hosts=hosts or tuple(rig.cloud.hosts), **fields)
    return preview_roll(rig.context, rig.context.read(), request, at_once=at_once, restart=False)


def room_request(size, count=1, zone=None, **times):
    room = Room(wish=Wish(find_flavor(size, ()), zone), count=count, **times)
    return Request(action="make-room", reason=describe(room), room=room)


def make_room(rig, size, count=1, zone=None, **fields):
    return ask(rig, replace(room_request(size, count, zone), **fields)).outcome


def book_room(rig, size, count, in_hours, for_hours, zone=None):
    """As `moacs make-room --at --for` does."""
    at = rig.journal.clock.now() + in_hours * 3600
    request = room_request(size, count, zone, at=at, until=at + for_hours * 3600)
    cycle = preview_room(rig.context, rig.context.read(), request)
    assert not cycle.outcome.errors, cycle.outcome.errors
    return stand(rig.context, request, cycle.plan, cycle.outcome)


def fitting(fake, size):
    """By the fake cloud's own books."""
    vcpus, memory_mb = map(int, size.split("x"))
    new = server("new", "", vcpus, memory_mb=memory_mb)
    return sum(
        min(fake.free[name]["VCPU"] // vcpus, fake.free[name]["MEMORY_MB"] // memory_mb)
        for name in fake.hosts
        if fake.accepts(new, name)
    )


def boot(fake, size, id_):
    """On the emptiest host, as Nova does by default. False if it fits nowhere."""
    vcpus, memory_mb = map(int, size.split("x"))
    hosts = [h for h in fake.hosts if fake.accepts(server(id_, "", vcpus, memory_mb=memory_mb), h)]
    if hosts:
        on = max(hosts, key=lambda name: fake.free[name]["MEMORY_MB"])
        fake.add_server(server(id_, on, vcpus, memory_mb=memory_mb, cpu_used=0.1))
    return bool(hosts)
