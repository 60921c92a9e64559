from dataclasses import dataclass


@dataclass
class Figure:
    """One measured value and its target, if it has one. It prints as a line of the report."""

    name: str
    value: float
    unit: str
    at_least: float | None = None
    under: float | None = None
    detail: str = ""

    @property
    def is_met(self) -> bool:
        is_high_enough = self.at_least is None or self.value >= self.at_least
        is_low_enough = self.under is None or self.value < self.under
        return is_high_enough and is_low_enough

    def __str__(self) -> str:
        verdict = "met" if self.is_met else "MISSED"
        if self.at_least:
            target = f"at least {self.at_least:g}"
        elif self.under:
            target = f"under {self.under:g}"
        else:
            target = verdict = ""
        return f"{self.name:<58}{self.value:>8.2f} {self.unit:<3} {target:<15}{verdict:<8}{self.detail}"
