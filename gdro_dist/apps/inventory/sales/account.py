"""Where every unit of a sales file went."""

from dataclasses import dataclass, field, replace

import numpy as np

from gdro_dist.tables.table import Table


@dataclass(frozen=True)
class Account:
    """The units in the file, less those left out for each reason, are those kept. What was added counts below 0."""

    in_file: float = 0.0
    left_out: dict[str, float] = field(default_factory=dict)
    by_value: dict[str, dict[str, float]] = field(default_factory=dict)  # of each column that may be a status

    @classmethod
    def of(cls, table: Table, sold: list[int], kept: float, by_value: dict[str, dict[str, float]]) -> "Account":
        """From the rows that `table` has dropped, whose units are in the columns `sold`, or else are 1 each."""
        left_out: dict[str, float] = {}
        for why, codes in table.dropped:
            units = np.nansum(replace(table, codes=codes).rough(sold)) if sold else len(codes)
            left_out[f"in rows that {why}"] = left_out.get(f"in rows that {why}", 0.0) + float(units)
        return cls(kept + sum(left_out.values()), {why: units for why, units in left_out.items() if units}, by_value)

    @property
    def kept(self) -> float:
        return self.in_file - sum(self.left_out.values())

    def after(self, why: str, values: np.ndarray) -> "Account":
        """Once a step has left these values."""
        lost = self.kept - float(np.nansum(values, dtype=float))
        return self if abs(lost) <= 1e-7 * abs(self.kept) else replace(self, left_out=self.left_out | {why: lost})

    def lines(self) -> list[str]:
        lines = [f"Units in the file: {self.in_file:,.10g}"] if self.left_out else []
        lines += [
            f"  {'less' if units > 0 else 'plus'} {abs(units):,.10g} {why}" for why, units in self.left_out.items()
        ]
        parts = {
            name: ", ".join(f"{value} {units:,.10g}" for value, units in sums.items())
            for name, sums in self.by_value.items()
        }
        return [f"Units by {name}: {text}" for name, text in parts.items()] + lines
