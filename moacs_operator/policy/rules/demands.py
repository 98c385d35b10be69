"""What every server of a snapshot needs: by its id, and as a table for arithmetic."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from adapters.snapshot import Resources
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules.classes import Answers


class Demands:
    def __init__(self, cloud: CloudView, answers: Answers[dict[str, int]]) -> None:
        self._cloud, (self._distinct, self._rows) = cloud, answers
        each = map(self._distinct.__getitem__, self._rows.tolist())
        self.of = dict(zip(cloud.servers, each, strict=True))
        self.resources = list(dict.fromkeys(r for demand in self._distinct for r in demand))

    def table(self, resources: Sequence[str]) -> NDArray[np.int64]:
        """A row for each server, and a column for each of these resources."""
        rows = np.array([[d.get(r, 0) for r in resources] for d in self._distinct], np.int64)
        return rows.reshape(len(self._distinct), len(resources))[self._rows]

    def on_hosts(self) -> dict[str, Resources]:
        """The sum over each host's servers, without the resources that they do not need."""
        sums = np.zeros((len(self._cloud.hosts), len(self.resources)), np.int64)
        for column, needed in enumerate(self.table(self.resources).T):
            np.add.at(sums[:, column], self._cloud.homes, needed)
        return {
            name: {r: total for r, total in zip(self.resources, row, strict=True) if total}
            for name, row in zip(self._cloud.hosts, sums.tolist(), strict=True)
        }
