import json
from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest

from caprig_bus.errors import CaprigError
from caprig_bus.messages import Origin, Quantity, Result
from caprig_bus.settings import SettingsError
from caprig_dsp.methods.health.comparison import compare
from caprig_dsp.methods.health.limits import DEFAULT_LIMITS, Limits
from caprig_dsp.methods.health.tracking import CellHealth
from caprig_dsp.methods.uncertainty import quantity
from caprig_dsp.nodes.catalogue import make_node


def measured(kind, cycle, quantities, conditions=None, data=None, **origin):
    where = Origin("raw.dc.A", 0, 0, cycle, 0.0, cycle=cycle, elapsed=30.0 * cycle, **origin)
    return Result(kind, "", quantities, data or {}, cell="A", conditions=conditions or {}, origin=where)


def gcd(capacitance, esr, cycle=0, *, u=0.001, source="voltage_noise", current=1.0, start=2.7, **origin):
    quantities = {
        "capacitance": quantity(capacitance, "F", {source: u * capacitance}),
        "esr": quantity(esr, "ohm", {source: u * esr}),
    }
    return measured("gcd", cycle, quantities, {"current": current, "start_voltage": start}, **origin)


def noise(level, cycle=0, **data):
    return measured("noise", cycle, {"band_power": Quantity(level * 2e-15, level * 2e-16, "V^2")}, data=data)


def thermal(rise, cycle=0, *, row=50.0, u_place=1.0, current=1.4):
    place = {"hotspot_row": Quantity(row, u_place, "px"), "hotspot_column": Quantity(24.0, u_place, "px")}
    return measured("thermal", cycle, {"mean_rise": Quantity(rise, 0.05, "K"), **place}, {"current": current})


def follow(results, node=None, **settings):
    node = node or make_node("health", {"health": settings})
    return [verdict for result in results for verdict in node.feed(result)]


def course(results, **settings):
    return [verdict for verdict, _ in groupby(result.verdict for result in follow(results, **settings))]


def plateaus(*levels, each=8, **options):
    return [
        gcd(*level, cycle, **options) for cycle, level in enumerate(np.repeat(levels, each, axis=0).tolist())
    ]


@pytest.mark.parametrize(
    ("before", "after", "loss", "verdict", "cause"),
    [
        ((11.2, 0.35), (11.1, 0.32), 0.2, "healthy", "Capacitance"),
        ((11.2, 0.35), (9.8, 0.71), 0.2, "end_of_life", "ESR"),
        ((6.6, 0.57), (4.9, 0.73), 0.2, "end_of_life", "Capacitance"),
        ((6.6, 0.57), (4.9, 0.73), 0.3, "degrading", "Capacitance"),
    ],
)
def test_the_published_figures_give_the_right_verdicts(before, after, loss, verdict, cause):
    two_files = compare([gcd(*before)], [gcd(*after)], Limits(capacitance_loss=loss))
    live = follow(plateaus(before, after), capacitance_loss=loss)[-1]
    for result in (two_files, live):
        assert result.verdict == verdict
        assert result.data["evidence"][0].startswith(cause)
        assert result.quantities["capacitance_retention"].value == pytest.approx(after[0] / before[0])
        limits = {entry["name"]: entry["limit"] for entry in result.data["indicators"]}
        assert limits == pytest.approx({"capacitance": before[0] * (1 - loss), "esr": 2 * before[1]})


def test_scatter_holds_a_verdict_back_and_a_gain_error_does_not():
    for source, verdict in (("voltage_noise", "degrading"), ("voltage_gain", "end_of_life")):
        history = plateaus((10, 0.35), (10, 0.71), u=0.03, source=source)
        assert course(history)[-1] == compare(history[:1], history[-1:]).verdict == verdict
    assert "not beyond doubt" in compare([gcd(10, 0.35, u=0.03)], [gcd(10, 0.71, u=0.03)]).data["evidence"][0]


def healthy_history(random):
    """Check-ups over 60,000 cycles, with formation, slow wear, three pauses, scatter and outliers."""
    cycles = np.arange(0, 60_000, 750)
    pauses = sum(np.exp(-np.abs(cycles - at) / 1500) * (cycles >= at) for at in random.uniform(0, 60_000, 3))

    def series(formation, wear, pause, scatter):
        trend = random.uniform(-formation, formation) * (1 - np.exp(-cycles / 3000)) + wear * cycles / 60_000
        outliers = (random.random(cycles.size) < 0.02) * random.normal(0, 0.5, cycles.size)
        return np.exp(
            trend + random.uniform(-pause, pause) * pauses + random.normal(0, scatter, cycles.size) + outliers
        )

    columns = series(0.08, -0.02, 0.03, 0.005), series(0.2, 0.05, 0.1, 0.03), series(0.3, 0, 0.2, 0.15)
    for cycle, capacitance, esr, level in zip(cycles.tolist(), *np.array(columns).tolist(), strict=True):
        yield gcd(11 * capacitance, 0.35 * esr, cycle)
        if cycle % 3000 == 0:
            yield noise(level * (30 if random.random() < 0.03 else 1), cycle)
            yield thermal(2.5 * esr, cycle, row=random.normal(50, 2))


def test_at_most_one_healthy_history_in_a_hundred_raises_an_alarm():
    def alarms(seed):
        cell, history = CellHealth(), healthy_history(np.random.default_rng(seed))
        return any(cell.add(result, DEFAULT_LIMITS) and cell.verdict != "healthy" for result in history)

    assert sum(map(alarms, range(200))) <= 2


def test_a_failing_cell_passes_through_each_verdict_once():
    random, history = np.random.default_rng(0), []
    for cycle in range(0, 125_000, 250):
        damage = max(0, cycle - 78_000) / 42_000
        history.append(gcd(11.2 - 1.4 * damage, 0.35 * (1 + 1.03 * damage) * random.normal(1, 0.02), cycle))
        if cycle % 4000 == 0:
            history.append(noise(min(100, max(1, cycle / 20_000) ** 3), cycle))
    assert course(history) == ["healthy", "early_warning", "degrading", "end_of_life"]


def test_a_verdict_does_not_flap_at_its_limit_and_end_of_life_stays():
    wander = 0.9 + 0.02 * np.sin(np.arange(300) / 10)
    history = plateaus((10, 0.03), *[(10 * share, 0.03) for share in wander], each=3)
    assert course(history, formation_cycles=0) == ["healthy", "degrading"]
    recovered = plateaus((10, 0.03), (8.2, 0.03), (10, 0.03), (7, 0.03), (10, 0.03))
    assert course(recovered) == ["healthy", "degrading", "healthy", "end_of_life"]


def test_formation_moves_the_baseline_but_cannot_hide_a_failure():
    def baseline(formed):
        last = follow(plateaus((10, 0.03), (formed, 0.03), (formed, 0.03), each=20), formation_cycles=40)[-1]
        return last.verdict, {entry["name"]: entry["baseline"] for entry in last.data["indicators"]}[
            "capacitance"
        ]

    assert baseline(11) == ("healthy", 11)
    assert baseline(8.8) == ("healthy", 9.5)
    assert baseline(7.9) == ("end_of_life", 10)


def test_an_odd_first_reading_does_not_become_the_baseline():
    assert course([gcd(20, 0.01), *plateaus((10, 0.03), each=20)]) == ["healthy"]


@pytest.mark.parametrize(
    "other", [{"current": 5.0}, {"start": 1.5}, {"label": "check-up"}, {"run": 2}, {"serial": "B"}]
)
def test_only_like_is_compared_with_like(other):
    assert course([*plateaus((10, 0.03)), *plateaus((7, 0.07), **other)]) == ["healthy"]


def test_a_start_voltage_that_creeps_with_the_esr_keeps_its_baseline():
    history = [gcd(10, 0.3 + cycle / 250, cycle, start=1.2 - cycle / 200) for cycle in range(100)]
    assert course(history)[-1] == "end_of_life"


def test_a_heating_time_that_shrinks_with_the_capacitance_keeps_its_baseline():
    rounds = [(2.5, 73), (2.5, 73), (2.5, 73), (3.5, 65), (5.5, 54), (6, 45), (7, 38)]
    history = [replace(thermal(rise), conditions={"heating_time": float(time)}) for rise, time in rounds]
    assert course(history) == ["healthy", "degrading"]


def test_two_unlike_measurements_are_refused_unless_that_is_wanted():
    before, after = [gcd(10, 0.03)], [gcd(7, 0.03, current=5.0)]
    with pytest.raises(CaprigError, match=r"current 1\.0 against 5\.0"):
        compare(before, after)
    assert compare(before, after, unlike=True).verdict == "end_of_life"
    with pytest.raises(CaprigError, match="no figure in common"):
        compare(before, [noise(1)])


@pytest.mark.parametrize(
    ("first", "later", "verdict"),
    [
        (noise(1), noise(10), "early_warning"),
        (noise(1, at_floor=True), noise(10), "early_warning"),
        (noise(1), noise(10, at_floor=True), "healthy"),
        (thermal(2.5), thermal(5.5), "degrading"),
        (thermal(2.5), thermal(9, current=2.8), "healthy"),
        (thermal(2.5), thermal(2.5, row=65.0), "degrading"),
        (thermal(2.5), thermal(2.5, row=65.0, u_place=8.0), "healthy"),
    ],
)
def test_noise_and_heat(first, later, verdict):
    assert course([first] * 3 + [later] * 3)[-1] == verdict


def test_previews_incomplete_results_and_other_analyses_are_passed_over():
    result = gcd(10, 0.03)
    others = [replace(result, preview=True), replace(result, analysis="again"), gcd(10, 0.03, complete=False)]
    others.append(replace(result, data={"clipped": True}))
    assert not follow([*others, replace(result, kind="health"), replace(result, quantities={})])
    (first,) = follow([result])
    assert (first.verdict, first.origin) == ("healthy", result.origin)


def test_a_long_run_has_bounded_state_and_few_verdicts():
    node = make_node("health", {})
    verdicts = follow((gcd(10, 0.03, cycle) for cycle in range(3000)), node)
    assert 20 < len(verdicts) < 90
    follow((gcd(10, 0.03, 3000, current=1.2**power) for power in range(100)), node)
    assert len(json.dumps(node.snapshot())) < 50_000
    assert node.snapshot()["cells"]["A"]["health"]["series"][0]["count"] > 3000


def test_a_restored_node_goes_on_identically():
    history = [*healthy_history(np.random.default_rng(0)), *(gcd(8, 0.4, 60_000 + n) for n in range(20))]
    node, verdicts = make_node("health", {}), []
    for first in range(0, len(history), 13):
        snapshot, node = json.loads(json.dumps(node.snapshot())), make_node("health", {})
        node.restore(snapshot)
        verdicts += follow(history[first : first + 13], node)
    assert verdicts == follow(history)
    assert verdicts[-1].verdict == "end_of_life"


LAWS = {
    "linear": lambda life: life,
    "square root": np.sqrt,
    "square": np.square,
    "knee": lambda life: np.maximum(0, life - 0.65) / 0.35,
}


@pytest.mark.parametrize("law", LAWS)
def test_the_forecast_interval_holds_the_end_of_life(law):
    held, widths = [], []
    for seed in range(3):
        life = np.arange(0, 0.95, 0.005)
        capacitance = 10 - 2 * LAWS[law](life) + np.random.default_rng(seed).normal(0, 0.02, life.size)
        history = [
            gcd(value, 0.03, round(1e5 * share))
            for value, share in zip(capacitance.tolist(), life, strict=True)
        ]
        for result in follow(history, formation_cycles=0):
            if found := result.data["forecast"]:
                limit = next(entry["limit"] for entry in result.data["indicators"] if entry["unit"] == "F")
                end = 1e5 * np.interp((10 - limit) / 2, LAWS[law](2 * life), 2 * life)
                held.append(found["low"] <= end - found["at"] <= (found["high"] or np.inf))
                widths.append((found["high"] or np.inf) / found["low"])
                hours = result.quantities["hours_to_end_of_life"].value
                assert hours == pytest.approx(found["remaining"] / 120, rel=1e-3)
    assert len(held) >= 18
    assert np.mean(held) >= 0.9
    assert np.median(widths) < 3


def test_the_forecast_is_withheld_while_the_data_cannot_bear_it():
    for history, reason in (
        (plateaus((10, 0.03), each=5), "too few"),
        (list(healthy_history(np.random.default_rng(0))), "too small"),
        ([gcd(10 if n < 30 else 8.8, 0.03, n) for n in range(60)], "no steady trend"),
    ):
        results = follow(history)
        assert not any(result.data["forecast"] for result in results)
        assert reason in results[-1].data["forecast_withheld"]


def test_a_forecast_at_the_limit_is_no_sharper_than_the_readings():
    results = follow([gcd(10 - 0.1 * cycle, 0.35, cycle) for cycle in range(23)], formation_cycles=0)
    last = [result for result in results if result.data["forecast"]][-1]
    assert last.data["forecast"]["remaining"] < 0.1
    assert last.data["forecast"]["high"] >= 1.99
    assert "but not yet confirmed; degrading since cycle" in " ".join(last.data["evidence"])


def test_a_change_within_its_limit_by_less_than_its_uncertainty_says_so():
    evidence = compare([gcd(10, 0.35, u=0.03)], [gcd(np.float64(9.1), 0.35, u=0.03)]).data["evidence"][0]
    assert evidence.endswith("within the degrading limit of -10 %, but not beyond doubt.")


def test_a_wrong_limit_is_refused():
    with pytest.raises(SettingsError, match=r"analysis\.health: capacitance_loss: expected a fraction"):
        make_node("health", {"health": {"capacitance_loss": 20}})
