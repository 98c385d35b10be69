"""A run of the fault campaign in which the operator rolls hosts and makes room."""

from moacs_operator.journal.requests import Step
from moacs_operator.operations.requests.serving import next_request, serve
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.maintenance.waves import is_rolling
from tests.support.campaign import Storm
from tests.support.maintenance import Patching, ask, fitting, make_room, roll


class MaintenanceStorm(Storm):
    def __init__(self, seed):
        super().__init__(seed)
        self.command = Patching(self, seconds=60)
        names = [name for name in self.cloud.hosts if name[0] == "h"]
        self._rolled, self._at_once = self.rng.sample(names, 3), self.rng.randint(1, 3)

    def _operator_asks(self):
        if request := next_request(self.context):  # as a daemon would, after a crash
            serve(self.actor, request)
        (self._roll if self.rng.random() < 0.6 else self._make_room)()

    def _roll(self, **flags):
        def asking(request, _):
            if request.action == "wake":
                self.cloud.asked_to_wake |= set(request.hosts)
            return ask(self, request)

        self.command.failing = {h: 1 for h in self._rolled if self._happens(0.1, "failed command")}
        flags |= {"at_once": self._at_once, "asking": asking, "partial": True}
        report = roll(self, self.command, *self._rolled, **flags)
        done = {name for name, step in report.hosts.items() if step == Step.DONE}
        assert done <= set(self.command.patched), f"{done} are called done"
        assert report.outcome.errors or done == set(self._rolled), "the roll hides a failure"
        left = [name for name in done if is_rolling(self.cloud.hosts[name].disabled_reason)]
        assert not left, f"{left} are called done, but stay drained"
        self.seen["rolled"] += not report.outcome.errors
        return report

    def _make_room(self):
        vcpus, boots = self.rng.choice([6, 10, 12]), self.seen["boot"] + self.seen["host down"]
        size = f"{vcpus}x{vcpus * 1024}"
        count = fitting(self.cloud, size) + 1
        outcome = make_room(self, size, count)
        if outcome.status == "done" and boots == self.seen["boot"] + self.seen["host down"]:
            self.seen["room by migrations" if outcome.moved else "room"] += 1
            assert fitting(self.cloud, size) >= count, "the room is called made"

    def require_sound(self):
        super().require_sound()
        assert self.command.harm == []

    def calm(self):
        """The interrupted requests go on first, as in a daemon. At the end, the roll continues."""
        self.raging = False
        while request := next_request(self.context):
            serve(self.actor, request)
        super().calm()
        report = self._roll(also_move=("stopped", "numa"))
        left = {name for name, step in report.hosts.items() if step != Step.DONE}
        # These outlast the storm: undeclared cells, a slow agent, and a gateway that is still out.
        lasting = self.held(Kind.OTHER_CELL) | self.held(Kind.AGENT_DOWN)
        lasting |= {name for name in report.blocked if self.cloud.hosts[name].services}
        is_explained = left <= report.blocked.keys() or lasting
        assert is_explained, f"the roll cannot continue: {report.outcome.errors}"
        self.require_sound()


def run_maintenance_storm(seed):
    storm = MaintenanceStorm(seed)
    storm.rage()
    storm.calm()
    return storm.seen
