"""Follows all indicators of one cell through one run."""

from dataclasses import dataclass, field, replace

from caprig_bus.messages import Quantity, Result
from caprig_dsp.methods.health.findings import Finding, health_result
from caprig_dsp.methods.health.forecast import Forecast, Withheld, forecast
from caprig_dsp.methods.health.limits import VERDICTS, Limits
from caprig_dsp.methods.health.readings import readings_in
from caprig_dsp.methods.health.series import Series

_MOST_SERIES = 32
#: The share of the way to end of life, beyond formation, that a forecast needs behind it.
_LEAST_WAY = 0.25


@dataclass
class CellHealth:
    """A cell's series, each of one indicator under like conditions."""

    series: list[Series] = field(default_factory=list)
    cycle: int = 0
    elapsed: float = 0.0

    @property
    def verdict(self) -> str:
        return max((series.verdict for series in self.series), key=VERDICTS.index, default="healthy")

    def add(self, result: Result, limits: Limits) -> bool:
        """Take a result. Return whether it held any indicator."""
        used = False
        for subject, reading in readings_in(result):
            if not limits.thresholds(subject.name):
                continue
            series = next((series for series in self.series if series.subject.is_like(subject)), None)
            if series is None:
                if len(self.series) >= _MOST_SERIES:
                    self.series.remove(min(self.series, key=_worth))
                series = Series(subject, reading)
                self.series.append(series)
            series.add(subject, reading, limits)
            self.cycle, self.elapsed = max(self.cycle, reading.cycle), max(self.elapsed, reading.elapsed)
            used = True
        return used

    def result(self, limits: Limits) -> Result:
        """Give the verdict, its evidence and the forecast."""
        findings = [_finding(series, limits) for series in self.series]
        result = health_result(findings, "each indicator against its baseline, under like conditions")
        try:
            indicator, forecasts = self._forecast(findings, limits)
        except Withheld as reason:
            return replace(result, data={**result.data, "forecast_withheld": str(reason)})
        quantities = {f"{found.unit}_to_end_of_life": _as_quantity(found) for found in forecasts}
        return replace(
            result,
            quantities={**result.quantities, **quantities},
            data={**result.data, "forecast": {"indicator": indicator, **forecasts[0]._asdict()}},
        )

    def _forecast(self, findings: list[Finding], limits: Limits) -> tuple[str, list[Forecast]]:
        """Return the forecast of the series that will reach its limit first."""
        if self.verdict == "end_of_life":
            raise Withheld("the cell has reached its end of life")
        found, reason = [], Withheld("neither capacitance nor ESR is measured")
        # Worst last, so that its reason is the one that stands.
        for series, _ in sorted(zip(self.series, findings, strict=True), key=lambda pair: pair[1].severity):
            full, baseline = limits.full_change(series.subject.name), series.baseline.value
            if full is None:
                continue
            least = _LEAST_WAY + series.forming * limits.formation_allowance
            now = float(self.cycle), self.elapsed / 3600
            try:
                if self.elapsed - series.recent[-1].elapsed > (self.elapsed - series.recent[0].elapsed) / 2:
                    raise Withheld("the readings are too few or too old")
                forecasts = forecast(series.history, baseline, baseline * (1 + full), least, now)
                found.append((series.subject.name, forecasts))
            except Withheld as withheld:
                reason = withheld
        if not found:
            raise reason
        return min(found, key=lambda pair: (pair[1][0].unit, pair[1][0].remaining))


def _worth(series: Series) -> tuple[int, int, float]:
    return VERDICTS.index(series.verdict), series.count, series.recent[-1].elapsed


def _finding(series: Series, limits: Limits) -> Finding:
    remark = ""
    if series.verdict != "healthy":
        remark = f"; {series.verdict.replace('_', ' ')} since cycle {series.since}"
    elif awaited := series.awaited(limits):
        remark = f"; an alarm needs {awaited} more reading{'s' * (awaited > 1)}"
    elif series.forming and limits.full_change(series.subject.name):
        remark = "; formation is allowed for"
    thresholds = limits.thresholds(series.subject.name, series.forming)
    latest, change = series.latest(limits), series.change(limits)
    return Finding(
        series.subject, series.baseline, latest, change, thresholds, series.verdict, series.count, remark
    )


def _as_quantity(found: Forecast) -> Quantity:
    """Make ±2u reach the farther end of the interval, which is not symmetric."""
    high = 3 * found.remaining if found.high is None else found.high
    u = max(found.remaining - found.low, high - found.remaining) / 2
    unit = "h" if found.unit == "hours" else "cycles"
    return Quantity(
        found.remaining, u, unit, {"extrapolation": u}, "it assumes that the test goes on unchanged"
    )
