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
