"""What a runner hands over, and what a saved run holds."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass
class Record:
    inference: dict[str, Any]  # the settings in force
    facts: dict[str, Any]  # anything that JSON can hold; the summary shows those without a leading underscore
    arrays: dict[str, Tensor]  # on the CPU, named kind/name; docs/results.md lists them

    def section(self, kind: str) -> dict[str, Tensor]:
        prefix = f"{kind}/"
        return {name.removeprefix(prefix): array for name, array in self.arrays.items() if name.startswith(prefix)}
