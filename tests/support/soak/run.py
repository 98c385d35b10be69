"""One soak run: the daemon's own jobs for a week, and what must hold.

Settings are the defaults, but one cloud in three has stopped servers, which may move.
Five days have shifting load, arrivals, lasting faults, an operator, restarts and a step of the
clock. Then the faults stop, and the cloud must settle. Stretches in which nothing happens get a
cycle and a check each hour, unless `every_job` is set; that makes a run ten times as long.
"""

import random
from collections import Counter, defaultdict
from functools import partial
from itertools import pairwise

from msgspec.structs import replace

from adapters.cloud import Reader, Writer
from moacs_operator.journal import tables
from moacs_operator.policy.cloud.holds import ALARMS, ROUTINE, Hold, Kind
from tests.support.over_time import HOUR, MINUTE, Daemon
from tests.support.rig import Crash, Rig
from tests.support.soak.cloud import (
    Measured,
    SoakCloud,
    new_guest,
    random_cloud,
    with_mixed_hardware,
)
from tests.support.soak.operator import Operator

DAY = 24 * HOUR
TROUBLED, WEEK, TO_SETTLE = 5 * DAY, 7 * DAY, 4 * DAY
_CLOUD_CALLS = {name for protocol in (Reader, Writer) for name in vars(protocol)}
_OF_A_HOST = ("bad source", "bad destination", "refusing destination", "dead BMC", "slow boot")
_OF_THE_CLOUD = ("migrations break guests", "no permission", "outage", "no BMC answers")
_OF_POWER = ("dead BMC", "slow boot", "no BMC answers")
_SERVICES = ("nova-compute", "libvirtd", "neutron-agent")
_CHANGING = ("stopping", "waking", "confirming")
_TAKING = ("migrate", "migrate_cold", "disable", "turn_off")

MOST_IN_ERROR = 5  # until a person has looked: the four that run at once, and one more
MOST_MOVES_IN_12_HOURS, MOST_MOVES = 4, 12  # of one server
MOST_ROLLBACKS = 2  # of one server
MOST_FAILURES_A_DAY = 12  # on the way to one host
MOST_SERVERS_FAILED = 4  # on the way to one bad host, before it is named
MOST_POWER_CYCLES = 12  # of one host
MOST_HOURS_IN_JOBS = 6  # at a stretch; no other cycle or request starts meanwhile
MINUTES_TO_ALARM = 45  # two hosts may each take a quarter of an hour not to boot


class Soak(Operator, Rig):
    def __init__(self, seed, *, every_job=False, is_mixed=False, objective="power"):
        self.rng = rng = random.Random(seed)
        self.seen, self._every_job = Counter(), every_job
        self._crash_in = self._pause_in = None  # after so many writes
        self._is_reload = False  # instead of that crash
        self._true_times = {}  # of what the journal records by the daemon's clock
        acting = {"run": {"dry_run": False}, "power": {"driver": "ironic"}}
        self._stopped = rng.choice([0, 0, 0.2])
        acting["scope"] = {"also_move": ("stopped",) * bool(self._stopped)}
        acting["solver"] = {"objective": objective}
        snapshot = random_cloud(rng, self._stopped)
        if is_mixed:
            snapshot = with_mixed_hardware(snapshot, rng)
            acting["neighborhoods"] = {"equivalent": ("rack0 + rack1",)}
        super().__init__(snapshot, migrate_seconds=8, model=SoakCloud, **acting)
        self._began = self._active_at = self.clock.now()
        self._cycles, self._pauses, self._enabled_by_hand, self._looks = [], [], [], []
        self._needs_a_person, self._demand_changes = {}, []
        self._hosts = sorted(self.cloud.hosts.keys() - {"theirs"})
        self.usage = Measured(self.cloud)
        self.restart()
        events = [self._shift_load] * 10 + [self._arrivals] * 4 + [self._departures] * 4
        events += [self._trouble] * 4 + [self._lose_service, self._pause]
        events += [self._crash] * 2 + [self._operator_looks] * 2 + self._operator_events()
        self.cloud.on_move = self._tenant_meddles
        for event in events:
            self._later(rng.uniform(0, TROUBLED - HOUR), event)
        for event in (self._trouble, self._trouble):  # the first cycle does the most
            if rng.random() < 0.4:
                self._later(0, event)
        self._pause_in = rng.randint(0, 8) if rng.random() < 0.4 else None
        self._later(TROUBLED, self._end_troubles)

    def restart(self):
        super().restart()
        self.daemon = Daemon(self)
        show_cycle = self.daemon.jobs.metrics.show_cycle
        self.daemon.jobs.metrics.show_cycle = lambda c: (self._cycles.append(c), show_cycle(c))

    def tap(self, name, call, args):
        if name in _CLOUD_CALLS:
            self.cloud.answers()
        result = call()
        if name in ("begin_move", "end_move", "begin_cycle"):
            self._true_times[name, result if name == "begin_move" else args[0]] = self.clock.now()
        if self._pause_in is not None and name in _TAKING:  # between two writes of one step
            self._pause_in = self._pause_in - 1 if self._pause_in else None
            if self._pause_in is None and self.clock.now() < self._began + TROUBLED:
                self._pause()
        if self._crash_in is not None and name in (*_TAKING, "enable", "turn_on", "mark"):
            self._crash_in = self._crash_in - 1 if self._crash_in else None
            if self._crash_in is None and self._is_reload:
                self.control.stop_reason = "the configuration was reloaded"
            elif self._crash_in is None:
                raise Crash
        return result

    # What happens.

    def _later(self, seconds, event):
        def happen():
            self.seen[getattr(event, "__name__", "end").strip("_")] += 1
            self._active_at = self.clock.now()
            event()

        self.cloud.after(seconds, happen)

    def _until(self, hours, event):
        left = self._began + TROUBLED - self.clock.now()
        self._later(max(0, min(self.rng.uniform(*hours) * HOUR, left - 1)), event)

    def _shift_load(self):
        self._demand_changes.append(self.clock.now())
        busy, share = self.rng.choice([0.1, 0.3, 0.7, 0.9]), self.rng.choice([0.3, 1])
        for id_, guest in self.cloud.servers.items():
            if self.rng.random() < share:
                self.cloud.set_load(id_, guest.vcpus * busy * self.rng.uniform(0.5, 1))

    def _arrivals(self):
        for number in range(self.rng.randint(2, 12)):
            self._until((number / 30, number / 30), self._boot)

    def _rush(self):
        for _ in range(self.rng.randint(3, 8)):
            self._boot()

    def _boot(self):
        self._demand_changes.append(self.clock.now())
        guest = new_guest(self.rng, f"new{len(self._demand_changes)}", "", self._stopped)
        sound = [h for h in self._hosts if not any(host == h for host, _ in self.cloud.killed)]
        if hosts := [name for name in sound if self.cloud.accepts(guest, name)]:
            self.cloud.add_server(replace(guest, host=self.rng.choice(hosts)))

    def _departures(self):
        settled = [id_ for id_, guest in self.cloud.servers.items() if guest.status == "ACTIVE"]
        for id_ in self.rng.sample(settled, len(settled) // self.rng.choice([2, 3, 5])):
            self.cloud.delete_server(id_)

    def _trouble(self):
        kind = self.rng.choice([*_OF_A_HOST, *_OF_THE_CLOUD, "bad server", "bad server"])
        subjects = self._hosts if kind in _OF_A_HOST else sorted(self.cloud.servers) or [None]
        if kind in _OF_POWER:  # these show only when a host is needed
            subjects = sorted(self.cloud.powered_off)[:1] or subjects
            self._until((0.1, 6), self._rush)
        trouble = kind, None if kind in _OF_THE_CLOUD else self.rng.choice(subjects)
        self.seen[kind] += 1
        self.cloud.troubles.add(trouble)
        hours = (0.1, 3) if kind == "outage" else (12, 120)
        self._until(hours, partial(self.cloud.troubles.discard, trouble))

    def _lose_service(self):
        lost = self.rng.choice(self._hosts), self.rng.choice(_SERVICES)
        self.cloud.kill(*lost)

        def start():
            self.cloud.start(*lost)
            if lost[1] == "libvirtd":  # a host that booted meanwhile has no nova-compute either
                self.cloud.kill(lost[0], "nova-compute")
                self.cloud.start(lost[0], "nova-compute")

        self._until((0.1, 24), start)

    def _pause(self):
        self.journal.hold(Hold(Kind.PAUSED))
        self._pauses.append([len(self.cloud.log), None])

        def resume():
            self.journal.release([Hold(Kind.PAUSED)])
            for pause in self._pauses:
                pause[1] = len(self.cloud.log) if pause[1] is None else pause[1]

        self._until((0.5, 12), resume)

    def _tenant_meddles(self, id_):
        found, action = self.cloud.servers.get(id_), self.rng.choice(["start", "resize", "delete"])
        in_time = self.clock.now() < self._began + TROUBLED - 2 * HOUR
        if found and found.status == "ACTIVE" and in_time and self.rng.random() < 0.03:
            self._later(self.rng.uniform(0, 8), partial(self.cloud.delete_in_flight, id_))
        if found and found.status == "SHUTOFF" and in_time and self.rng.random() < 0.5:
            self.seen["tenant in a cold move"] += 1
            self._demand_changes.append(self.clock.now())
            self.cloud.after(
                self.rng.uniform(0, 15), lambda: self.cloud.tenant_acts(id_, action, self.rng)
            )

    def _crash(self):
        self._crash_in, self._is_reload = self.rng.randint(0, 5), False

    def _operator_looks(self):
        """Deals with the guests that came to harm, and clears what was held for them."""
        self._check_errors()
        self._looks.append(self.clock.now())
        for id_, guest in list(self.cloud.servers.items()):
            if not guest.task and (guest.status == "ERROR" or id_ in self.cloud.runs_elsewhere):
                self.cloud.delete_server(id_)
        self._audit_placement()
        harm = Kind.SERVER_QUARANTINE, Kind.HOST_QUARANTINE, Kind.BREAKER, Kind.COLD_FAULT
        self.journal.release(self.journal.holds(*harm).all)

    def _end_troubles(self):
        self._crash_in = None
        self._later(HOUR, self._operator_looks)
        self._later(HOUR, self._operator_clears_all)
        self._later(2 * HOUR, self._wake_the_drained)
        self._later(5 * HOUR, self._audit_placement)

    def _operator_clears_all(self):
        self._looks.append(self.clock.now())
        self.journal.release(
            [h for h in self.journal.holds().all if h.kind not in (*ROUTINE, Kind.LEAKED)]
        )

    # The run.

    def live(self):
        end = self._began + WEEK
        self._run_until(end)
        while self._last_write() > self.clock.now() - 13 * HOUR:  # longer than any cooldown
            assert self.clock.now() < end + TO_SETTLE, "the cloud does not settle"
            self._run_until(self.clock.now() + 4 * HOUR)
        for check in (self._check_moves, self._check_hosts, self._check_operator, self._check_end):
            check()

    def _last_write(self):
        return self.cloud.log[-1][0] if self.cloud.log else self._began

    def _run_until(self, end):
        clock, cycled_at, savings_at = self.clock, -float("inf"), 0
        while clock.now() < end:
            jobs, began = self.daemon.jobs, clock.now()
            self.cloud.advance()
            try:
                if clock.now() >= cycled_at + self._between_cycles():
                    cycled_at = clock.now()
                    jobs.run(jobs.cycle)
                jobs.run(jobs.check)
                jobs.run(jobs.recover)
                if self.clock.now() < self._active_at + HOUR:
                    jobs.run(jobs.serve)
                if self.control.stop_reason:
                    raise Crash  # as good as a reload, once the jobs have ended
            except Crash:
                self.seen["restart"] += 1
                clock.sleep(10)
                self.restart()
                cycled_at, self._active_at = -float("inf"), clock.now()
                continue
            assert clock.now() - began <= MOST_HOURS_IN_JOBS * HOUR, "a job does not end"
            self._check_alarms()
            assert not self._wrong_answers, self._wrong_answers
            if clock.now() > savings_at + 6 * HOUR:
                savings_at = clock.now()
                self._check_savings()
            due = min(cycled_at + self._between_cycles(), self.cloud.next_event()) - clock.now()
            states = {record.state for record in jobs._current[1].records.all.values()}
            changing = states.intersection(_CHANGING) or self._last_write() > clock.now() - 30
            clock.sleep(30 if changing or self._every_job else max(30, due))

    def _between_cycles(self):
        since = self.clock.now() - max(self._active_at, self._last_write())
        return (
            10 * MINUTE if self._every_job or since < 21 * MINUTE or self._needs_a_person else HOUR
        )

    # What must hold.

    def _check_alarms(self):
        fake, health, now = self.cloud, self.daemon.jobs.health, self.clock.now()
        problems = health.problems()
        assert not any("A bug in moacs" in text for text in problems.values()), problems
        ours = [h for h in self._hosts if fake.hosts[h].disabled_by_us]
        free = sum(fake.free[h]["MEMORY_MB"] for h in self._hosts if fake.hosts[h].enabled)
        alarms = {hold.kind for hold in health.holds.all if hold.kind in ALARMS}
        broken = any(guest.status == "ERROR" for guest in fake.servers.values())
        unseen = "cloud" in problems
        needs = {  # whether it is so, and whether the alarm that says so is raised
            "a guest is in ERROR": (broken, unseen or Kind.SERVER_QUARANTINE in alarms),
            "a guest has no network": (fake.ports_down, problems or alarms),
            "the cloud does not answer": (("outage", None) in fake.troubles, unseen),
            "the reserve is short": (ours and free < 64 * 1024, unseen or "reserve" in problems),
        }
        for name, _ in fake.leaks:
            told = any(hold.subject == name and hold.kind in alarms for hold in health.holds.all)
            needs[f"an allocation blocks {name}"] = (True, unseen or told)
        for name in fake.in_maintenance & fake.hosts.keys():
            is_in_use = fake.hosts[name].enabled and fake.is_up(name)
            needs[f"Masakari does not protect {name}"] = (is_in_use, unseen)
        for name, servers in fake.failed_on_the_way_to.items():
            named = any(hold.subject == name for hold in health.holds.all if hold.kind in ALARMS)
            if named:
                servers.clear()
            needs[f"migrations to {name} fail"] = (len(servers) > MOST_SERVERS_FAILED, problems)
        since = self._needs_a_person
        self._needs_a_person = {
            need: since.get(need, now) for need, (so, told) in needs.items() if so and not told
        }
        for need, since in self._needs_a_person.items():
            assert now - since <= MINUTES_TO_ALARM * MINUTE, f"{need}, and there is no alarm"
        if fake.bmc_failed_at == now:
            assert "power" in problems, "a BMC does not answer, and there is no alarm"

    def _check_errors(self):
        broken = sum(guest.status == "ERROR" for guest in self.cloud.servers.values())
        self.seen["guest in ERROR"] += broken
        assert broken <= MOST_IN_ERROR, f"{broken} guests were in ERROR at once"

    def _check_moves(self):
        history = self.journal._read(tables.moves.select())
        for move in history:
            move["started"] = self._true_times["begin_move", move["id"]]
            move["ended"] = self._true_times["end_move", move["id"]]
        self._check_harm(history)
        self._check_overloading(history)
        moved, failed = defaultdict(list), defaultdict(list)
        for move in history:
            if move["outcome"] == "completed":
                moved[move["server"]].append(move["started"])
            elif move["outcome"] in ("failed", "refused"):
                failed[move["destination"]].append(move["started"])
        for id_, times in moved.items():
            assert len(times) <= MOST_MOVES, f"{id_} was moved {len(times)} times"
            assert _most_within(times, 12 * HOUR) <= MOST_MOVES_IN_12_HOURS, f"{id_} was bounced"
        for name, times in failed.items():
            assert _most_within(times, DAY) <= MOST_FAILURES_A_DAY, f"{name} was tried too often"
        outcomes = [cycle.outcome for cycle in self._cycles]
        back = Counter(move.server for outcome in outcomes for move in outcome.rolled_back)
        assert max(back.values(), default=0) <= MOST_ROLLBACKS, (
            f"moved back again and again: {back}"
        )
        vain = sum(_moves_for_nothing(c, self.cloud.deleted_in_flight) for c in self._cycles)
        assert vain <= 8 + len(history) / 5, f"{vain} of {len(history)} moves led to nothing"
        self.seen["replacement"] += sum(len(c.plan.replacements) for c in self._cycles if c.plan)
        self.seen.update(migration=len(history), rollback=back.total(), vain=vain)

    def _check_harm(self, history):
        def ended(outcome):
            return [move["ended"] for move in history if move["outcome"] == outcome]

        harms, resets = ended("broken"), ended("completed") + self._looks
        for start in (move["started"] for move in history if move["purpose"] != "return"):
            since = max((at for at in resets if at <= start), default=0)
            assert sum(since < at < start for at in harms) < 2, "it went on after two harms"

    def _check_overloading(self, history):
        """Load must last for ten minutes before a cycle can know of it."""
        for move in history:
            planned = move["purpose"] in ("relief", "drain")
            if planned and (move["started"], move["server"]) in self.cloud.overloading:
                known = self._true_times["begin_cycle", move["cycle"]] - 10 * MINUTE
                changed = any(known <= at <= move["started"] for at in self._demand_changes)
                assert changed, f"{move['server']} was sent where it overloads the host"

    def _check_hosts(self):
        for name in self._hosts:
            offs = [at for at, *call in self.cloud.log if call == ["turn_off", name]]
            self.seen["power cycle"] += len(offs)
            assert len(offs) <= MOST_POWER_CYCLES, f"{name} was powered off {len(offs)} times"
            by_hand = [at for at, *call in self.cloud.log if call == ["by hand", name]]
            for a, b in pairwise(offs):
                assert b - a > 6 * HOUR or any(a <= at <= b for at in by_hand), f"{name} flaps"

    def _check_operator(self):
        for start, end in self._pauses:
            sent = [call for _, *call in self.cloud.log[start:end] if call[0] in _TAKING]
            assert not sent, f"during a pause: {sent}"
        for at, name in self._enabled_by_hand:
            again = [t for t, *call in self.cloud.log if call == ["disable", name] and t > at]
            asked = any(at - HOUR < t < at + 2 * HOUR for t in self._drained_at)
            assert asked or not again or again[0] > at + 2 * HOUR, (
                f"{name} was enabled by hand, in vain"
            )

    def _check_end(self):
        assert self.cloud.violations == []
        assert self.journal.open_moves() == {}
        assert all(map(self.journal.requests.result, list(self._asked)[-1:])), "no answer came"
        assert self.cloud.in_maintenance <= self.cloud.powered_off & self.cloud.hosts.keys(), (
            "a maintenance in Masakari has not ended"
        )
        assert self.journal.hosts().keys() <= self.cloud.hosts.keys(), "a removed host is kept"
        self._check_savings(is_settled=True)
        assert "VERIFY_RESIZE" not in {guest.status for guest in self.cloud.servers.values()}
        assert self.daemon.jobs.health.problems() == {}
        for name in self._hosts:
            is_enabled, is_off = self.cloud.hosts[name].enabled, name in self.cloud.powered_off
            assert is_enabled != is_off, (
                f"{name} ends {'enabled and off' if is_off else 'disabled and on'}"
            )


def _moves_for_nothing(cycle, deleted):
    """Those for a drain whose host stayed enabled, or that were undone.

    Not if a tenant deleted the host's last server in flight: that host is empty all the same.
    """
    outcome, planned = cycle.outcome, cycle.plan.migrations if cycle.plan else ()
    moved = {move.server for move in outcome.moved}
    left = defaultdict(set)
    for move in (move for move in planned if move.server not in moved):
        left[move.source].add(move.server)
    emptied = {*outcome.disabled, *(host for host, servers in left.items() if servers <= deleted)}
    serves = {move.server: move.serves for move in planned if not move.relief}
    drains = (serves[move.server] for move in outcome.moved if move.server in serves)
    return sum(not emptied.intersection(hosts) for hosts in drains) + len(outcome.rolled_back)


def _most_within(times, seconds):
    return max(sum(start <= t < start + seconds for t in times) for start in times)


def run_soak(seed, **options):
    soak = Soak(seed, **options)
    soak.live()
    return soak.seen
