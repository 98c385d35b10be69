"""What the soak's operator does to hosts behind the daemon's back, and asks of it."""

import json

from moacs_operator.config.options import Power
from moacs_operator.journal.requests import Request
from moacs_operator.operations.savings import savings
from moacs_operator.policy.cloud.holds import Kind
from tests.support.clouds import THEIRS, host
from tests.support.over_time import HOUR
from tests.support.soak.cloud import SIZE


class Operator:
    """A part of `Soak`."""

    def _operator_events(self):
        self._asked, self._drained_at, self._wrong_answers = {}, [], []
        end = self.journal.requests.end
        self.journal.requests.end = lambda *args: (self._check_answer(*args[:2]), end(*args))
        events = [self._enable_by_hand, self._take_over, self._press_button, self._step_clock]
        return [*events, self.rng.choice([self._rename, self._delete]), *[self._drain] * 3]

    def _one_of_ours(self, suits=lambda _: True):
        """One that is off, if there is one."""
        ours = [h for h in self._hosts if self.cloud.hosts[h].disabled_by_us and suits(h)]
        return self.rng.choice([h for h in ours if h in self.cloud.powered_off] or ours or [None])

    def _enable_by_hand(self):
        if name := self._one_of_ours():
            self.cloud.change_host(name, enabled=True, disabled_reason=None)
            self._enabled_by_hand.append((self.clock.now(), name))

    def _press_button(self):
        if (name := self._one_of_ours()) in self.cloud.powered_off:
            self.cloud.press_button(name)

    def _take_over(self):
        if not (name := self._one_of_ours(lambda h: not self.cloud.allocations[h])):
            return
        self.cloud.change_host(name, **THEIRS)
        self.cloud.taken.add(name)

        def power_on():
            self.cloud.press_button(name)
            self._until((0, 3), give_back)

        def give_back():
            self.cloud.taken.remove(name)
            self.cloud.change_host(name, enabled=True, disabled_reason=None)

        self._until((0.1, 40), power_on)

    def _delete(self):
        if name := self._one_of_ours(self.cloud.can_remove):
            self.seen["host removed"] += 1
            self.cloud.remove_host(name)
            self._hosts.remove(name)
        return name

    def _rename(self):
        if name := self._delete():
            self.cloud.add_host(host(f"{name}.example.org", **SIZE))
            self._hosts.append(f"{name}.example.org")

    def _step_clock(self):
        self.journal.clock.offset += (
            self.rng.choice([-1, 1]) * self.rng.choice([0.02, 2, 30]) * HOUR
        )

    def _drain(self):
        """The daemon often crashes, or is reloaded, as it begins."""
        hosts = self.rng.sample(self._hosts, self.rng.choice([1, 2, 2]))
        self._drained_at.append(self.clock.now())
        self._ask("drain", hosts, partial=self.rng.random() < 0.5)
        if self.rng.random() < 0.6:
            self._crash_in, self._is_reload = self.rng.choice([0, 0, 1, 3]), self.rng.random() < 0.5
        self._until((1, 24), self._wake_the_drained)

    def _wake_the_drained(self):
        if drained := {name for name in self._hosts if self.cloud.hosts[name].is_drained}:
            self.cloud.asked_to_wake |= drained
            self._ask("wake", sorted(drained))

    def _ask(self, action, hosts, **fields):
        request = Request(action=action, hosts=tuple(hosts), **fields)
        self._asked[request.id] = request
        self.journal.requests.add(request)

    def _audit_placement(self):
        """Only the hosts that an alarm names."""
        fake, alarms = self.cloud, self.journal.holds(Kind.LEAKED, Kind.HOST_QUARANTINE).all
        for name in {hold.subject for hold in alarms} & fake.hosts.keys():
            if not any(guest.task for guest in fake.servers.values()):
                for consumer in fake.host_as_shown(name).leaked:
                    self.seen["allocation audited"] += 1
                    fake.release(name, consumer)

    # What must hold.

    def _check_answer(self, id_, result):
        """It only notes a fault, since the daemon would catch an exception."""
        request, fake = self._asked[id_], self.cloud
        if json.loads(result)["outcome"]["status"] != "done":
            return
        self.seen[f"{request.action} done"] += 1
        for name in request.hosts:
            if name not in fake.hosts:
                is_done = False
            elif request.action == "drain":
                is_done = not (fake.hosts[name].enabled or fake.allocations[name])
            else:
                is_done = fake.hosts[name].enabled and name not in fake.powered_off
            if not is_done:
                self._wrong_answers.append(f"the {request.action} of {name} is called done")

    def _check_savings(self, *, is_settled=False):
        """Until the cloud is calm, the hours that moacs calls unconfirmed may be wrong."""
        saved = savings(self.journal, Power())
        real = {each.host: self.cloud.hours_off(each.host) for each in saved.hosts}
        confirmed = saved.host_hours_off - saved.host_hours_off_unconfirmed
        assert confirmed <= sum(real.values()) + 0.01, "savings exceed the hours off"
        for each in saved.hosts if is_settled else ():
            assert each.hours_off <= real[each.host] + 0.01, "savings exceed the hours off"
        if is_settled:
            self.seen.update({"hours saved": saved.host_hours_off, "hours off": sum(real.values())})
