from dataclasses import dataclass


@dataclass
class Figure:
    name: str
    value: float
    unit: str
    at_least: float | None = None
    under: float | None = None
    detail: str = ""

    @property
    def is_met(self) -> bool:
        return (self.at_least is None or self.value >= self.at_least) and (
            self.under is None or self.value < self.under
        )

    def __str__(self) -> str:
        target = f"at least {self.at_least:g}" if self.at_least else f"under {self.under:g}" if self.under else ""
        verdict = target and ("met" if self.is_met else "MISSED")
        return f"{self.name:<58}{self.value:>8.2f} {self.unit:<3} {target:<13}{verdict:<8}{self.detail}"
