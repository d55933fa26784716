"""One indicator of one cell under one set of conditions, followed in bounded memory."""

import math
from dataclasses import dataclass, field, replace
from statistics import median

from caprig_dsp.methods.health.forecast import History
from caprig_dsp.methods.health.limits import GUARD, VERDICTS, Limits
from caprig_dsp.methods.health.readings import CREEPING, Change, Reading, Subject, beyond, change, unchanged

_BASELINE_READINGS = 3
_LONGEST_RUN = 15
#: An alarm clears once the change has fallen below this share of its limit.
_HYSTERESIS = 0.6


def typical(readings: list[Reading]) -> Reading:
    """Return the median reading, the lower of two, so that one outlier has no effect."""
    middle = (len(readings) - 1) // 2
    found = sorted(readings, key=lambda reading: reading.value)[middle]
    column = sorted(reading.column for reading in readings)[middle]
    return found if column == found.column else replace(found, column=column)


@dataclass
class Series:
    """The baseline, the latest readings and the verdict of one subject."""

    subject: Subject
    baseline: Reading
    recent: list[Reading] = field(default_factory=list)
    history: History = field(default_factory=History)
    count: int = 0
    forming: bool = True
    verdict: str = "healthy"
    #: The cycle at which the verdict was reached.
    since: int = 0

    def add(self, subject: Subject, reading: Reading, limits: Limits) -> None:
        """Take the next reading, and revise the verdict."""
        for key in CREEPING:
            old, new = self.subject.conditions.get(key), subject.conditions.get(key)
            if isinstance(old, float) and isinstance(new, float):
                self.subject.conditions[key] = round((old + new) / 2, 4)
        if self.forming and (
            reading.cycle >= limits.formation_cycles or reading.elapsed >= limits.formation_time
        ):
            self._end_formation(limits)
        self.count += 1
        self.recent = [*self.recent[1 - 2 * _LONGEST_RUN :], reading]
        # Interference only ever adds noise, so there one reading can serve until more have come.
        pool = self.count - limits.confirmations if subject.name == "noise" else self.count
        if 0 < pool <= _BASELINE_READINGS and self.verdict == "healthy":
            self.baseline = typical(self.recent[:pool])
        if self.count >= 3 and limits.full_change(subject.name):
            middle = self.recent[-2]
            self.history.add(middle.cycle, middle.elapsed / 3600, typical(self.recent[-3:]).value)
        if not self.awaited(limits):
            verdict = self._judge(limits)
            if verdict != self.verdict:
                self.verdict, self.since = verdict, reading.cycle

    def awaited(self, limits: Limits) -> int:
        """Return how many more readings it takes before an alarm is possible."""
        baseline = 1 if self.subject.name == "noise" else _BASELINE_READINGS
        return max(0, baseline + limits.confirmations - self.count)

    def _end_formation(self, limits: Limits) -> None:
        """Move the baseline to the formed cell, by no more than formation can explain."""
        self.forming = False
        full = limits.full_change(self.subject.name)
        if full and self.verdict == "healthy" and self.count >= 2 * _BASELINE_READINGS:
            formed = typical(self.recent[-min(self.count // 2, _LONGEST_RUN) :])
            worst = self.baseline.value * (1 + limits.formation_allowance * full)
            self.baseline = replace(formed, value=(max if full < 0 else min)(formed.value, worst))

    def run_length(self, limits: Limits) -> int:
        """Ask for more readings as the series grows, since three outliers in a row then become likely."""
        return max(limits.confirmations, min(_LONGEST_RUN, self.count // 15))

    def latest(self, limits: Limits) -> Reading:
        return typical(self.recent[-min(self.run_length(limits), len(self.recent) - 1 | 1) :])

    def change(self, limits: Limits) -> Change:
        """Compare the latest readings with the baseline, allowing for scatter that their budgets lack."""
        found = change(self.subject.name, self.baseline, self.latest(limits))
        if self.subject.name == "hotspot" or len(self.recent) < 10:
            return found
        logs = [math.log(reading.value) for reading in self.recent]
        # The median second difference is deaf to a trend and to outliers.
        scatter = (
            median(abs(a - 2 * b + c) for a, b, c in zip(logs, logs[1:], logs[2:], strict=False)) / 1.652
        )
        # A median of n readings has 1.57 / n of one reading's variance.
        random = found.value * scatter * math.sqrt(1.57 / _BASELINE_READINGS + 1.57 / self.run_length(limits))
        return found._replace(random=max(found.random, random))

    def _judge(self, limits: Limits) -> str:
        name, length = self.subject.name, self.run_length(limits)
        thresholds = limits.thresholds(name, self.forming)
        if self.verdict == "end_of_life" or not thresholds:
            return self.verdict
        for verdict, threshold in reversed(thresholds.items()):
            worse = VERDICTS.index(verdict) > VERDICTS.index(self.verdict)
            if worse and self._mostly_beyond(threshold, self.recent[-length:], 1):
                found = self.change(limits)
                if beyond(name, found.value, threshold) >= GUARD * found.u:
                    return verdict
        if self.verdict != "healthy":
            neutral = unchanged(name)
            clear = neutral + _HYSTERESIS * (limits.thresholds(name)[self.verdict] - neutral)
            if self._mostly_beyond(clear, self.recent[-2 * length :], -1):
                return "healthy"
        return self.verdict

    def _mostly_beyond(self, threshold: float, readings: list[Reading], side: int) -> bool:
        """Tell whether all readings lie on one side of a threshold, bar one in five."""
        name, spare = self.subject.name, len(readings) // 5
        for reading in readings:
            spare -= side * beyond(name, change(name, self.baseline, reading).value, threshold) < 0
            if spare < 0:
                return False
        return True
