"""Fake clouds whose machines take their time."""

from adapters.fake.cloud import FakeCloud


class SlowToShutDown(FakeCloud):
    """nova-compute stops first. A BMC ignores a power-on until the machine is off."""

    shutdown_seconds = 0

    def turn_off(self, name):
        self._write("turn_off", name)
        self.off_since.setdefault(machine := self.wired_to.get(name, name), self._time)
        self.after(self.shutdown_seconds, lambda: self.powered_off.add(machine))

    def turn_on(self, name):
        if not self.is_on(name):
            super().turn_on(name)


class ReportsUntilOff(SlowToShutDown):
    def turn_off(self, name):
        self._write("turn_off", name)
        self.after(self.shutdown_seconds, lambda: self.powered_off.add(name))
        self.after(self.shutdown_seconds, lambda: self.off_since.setdefault(name, self.now))


class OffAtOnce(ReportsUntilOff):
    """As Ironic shows a machine that has begun to shut down."""

    def is_on(self, name):
        calls = [call[0] for call in self.writes if call[1] == name and call[0][:5] == "turn_"]
        return calls[-1:] != ["turn_off"] and name not in self.powered_off

    def turn_on(self, name):
        if name in self.powered_off:
            super().turn_on(name)
