"""What every server of a snapshot needs: by its id, and as a table for arithmetic."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from adapters.snapshot import Resources
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules.classes import Answers


class Demands:
    def __init__(self, cloud: CloudView, answers: Answers[dict[str, int]]) -> None:
        self._cloud, (given, self._which) = cloud, answers
        each = map(given.__getitem__, self._which.tolist())
        self.of = dict(zip(cloud.servers, each, strict=True))
        self._columns = {
            resource: np.array([demand.get(resource, 0) for demand in given], np.int64)
            for resource in sorted(set[str]().union(*given))
        }
        self.resources = list(self._columns)

    def table(self, resources: Sequence[str]) -> NDArray[np.int64]:
        """A row for each server, and a column for each of these resources."""
        table = np.zeros((len(self._which), len(resources)), np.int64)
        for column, resource in enumerate(resources):
            if resource in self._columns:
                table[:, column] = self._columns[resource][self._which]
        return table

    def on_hosts(self) -> dict[str, Resources]:
        """The sum over each host's servers, without the resources that they do not need."""
        sums = np.zeros((len(self.resources), len(self._cloud.hosts)), np.int64)
        for of_hosts, needed in zip(sums, self._columns.values(), strict=True):
            np.add.at(of_hosts, self._cloud.homes, needed[self._which])
        return {
            name: {r: total for r, total in zip(self.resources, row, strict=True) if total}
            for name, row in zip(self._cloud.hosts, sums.T.tolist(), strict=True)
        }
