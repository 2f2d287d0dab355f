"""Samples, and their ratios against the targets."""

import statistics
from collections import defaultdict
from dataclasses import dataclass, field


def _summary(samples: list[float]) -> dict:
    return {
        "median": statistics.median(samples),
        "low": min(samples),
        "high": max(samples),
        "samples": samples,
    }


def _spell(summary: dict, form: str) -> str:
    return f"{summary['median']:{form}} ({summary['low']:{form}} to {summary['high']:{form}})"


@dataclass
class Figures:
    samples: defaultdict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    units: dict[str, str] = field(default_factory=dict)
    checks: list[dict] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)

    def add(self, name: str, value: float, unit: str) -> None:
        self.samples[name].append(value)
        self.units[name] = unit

    def compare(self, name: str, other: str, least: float | None = None) -> None:
        """Round by round, so that a slow moment of the machine falls on both."""
        if self.samples.get(name) and self.samples.get(other):
            ratios = [one / base for one, base in zip(self.samples[name], self.samples[other], strict=True)]
            self._check(
                f"{name} over {other.split(': ')[-1]}"
                if name.split(": ")[0] == other.split(": ")[0]
                else f"{name} over {other}",
                ratios,
                least,
                None,
            )

    def require(self, name: str, least: float | None = None, most: float | None = None) -> None:
        self._check(name, self.samples[name], least, most)

    def _check(self, name: str, values: list[float], least: float | None, most: float | None) -> None:
        median = statistics.median(values)
        met = None if least is None and most is None else (least or 0) <= median <= (most or median)
        self.checks.append({"name": name, **_summary(values), "least": least, "most": most, "met": met})

    def as_json(self) -> dict:
        measures = {
            name: {**_summary(values), "unit": self.units[name]} for name, values in self.samples.items()
        }
        return {"measures": measures, "checks": self.checks, "skipped": self.skipped}

    def lines(self) -> list[str]:
        def form(summary: dict) -> str:
            return ",.0f" if summary["median"] >= 100 else ".2f"

        lines = [
            f"{name:<58} {_spell(one, form(one))} {one['unit']}"
            for name, one in self.as_json()["measures"].items()
        ]
        lines.append("")
        for check in self.checks:
            target = (
                f"at least {check['least']:,}"
                if check["least"]
                else f"at most {check['most']:,}"
                if check["most"]
                else ""
            )
            verdict = {True: "met", False: "MISSED", None: ""}[check["met"]]
            lines.append(
                f"{check['name']:<58} {_spell(check, form(check)):<30} {target:<16} {verdict}".rstrip()
            )
        return lines + [f"skipped {name}: {why}" for name, why in self.skipped.items()]
