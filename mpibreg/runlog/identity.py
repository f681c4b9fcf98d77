"""The attributes by which a log is known to belong to a problem."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Identity:
    rows: int
    columns: int
    checksum: str
    matrix_sum: float = 0.0  # the sum of A's entries stands in for the checksum of an operator
    digest: str = ""  # of inputs that the checksum leaves out. Older logs have none

    def attributes(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value != ""}

    def matches(self, logged: Mapping[str, Any]) -> bool:
        same = all(logged.get(name, own) == own for name, own in self.attributes().items() if name != "matrix_sum")
        return same and math.isclose(logged["matrix_sum"], self.matrix_sum, rel_tol=1e-6, abs_tol=1e-6)
