"""The state as plain arrays, keyed by names so that a changed site keeps what still applies."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from twin.arrays import Records
from twin.errors import some_of
from twin.estimation.demand.zone_history import ZoneHistory
from twin.estimation.detection.hypotheses import ScoreVariances
from twin.estimation.detection.innovations import EvidencePeriod, Innovations
from twin.estimation.faults import Cause, Fault
from twin.estimation.flow_history import FlowHistory
from twin.estimation.measurements.validation import SensorHistory
from twin.estimation.state.estimator_state import EstimatorState
from twin.estimation.state.setup import EstimatorSetup
from twin.estimation.state.stored_keys import (
    CAUSES,
    FAULT,
    PARAMETER_FAMILIES,
    SENSOR_RECORD,
    STATE_KINDS,
    ZONE_HISTORY,
)
from twin.estimation.unknowns.dynamic_states import StateEstimate, StateKind
from twin.estimation.unknowns.information_filter import ParameterPosterior, strongest_directions

_MOST_CHANGED = 0.2  # of the pipes and demands; beyond it, this is another model
_KIND_KEYS = {kind: key for key, kind in STATE_KINDS.items()}
_CAUSE_KEYS = {cause: key for key, cause in CAUSES.items()}
_FAMILY_KEYS = {family: key for key, family in PARAMETER_FAMILIES.items()}


def as_arrays(setup: EstimatorSetup, state: EstimatorState) -> dict[str, Records]:
    """Return the arrays of the present format."""
    names, knowledge, by_kind = _names(setup), state.knowledge, _elements(setup)
    periods = state.evidence.periods
    notes = {
        "names": names,
        "seconds": state.seconds,
        "hour": state.balance.hour,
        "habit_count": state.variances.count,
        "demand_noise": state.demand_noise,
        "demand_wander": state.demand_wander,
        "seconds_learned": state.seconds_learned,
        "seconds_seen": state.seconds_seen,
        "faults": [_stored(setup, fault) for fault in state.faults],
        "periods": [(period.start, period.end, period.leak_flows) for period in periods],
        "beliefs": [
            (_KIND_KEYS[kind], by_kind[kind][at], *b) for (kind, at), b in state.beliefs.items()
        ],
    }
    return {
        "notes": np.frombuffer(json.dumps(notes).encode(), np.uint8),
        "family_scale": knowledge.family_scale,
        "local_scale": knowledge.local_scale,
        "columns": knowledge.columns,
        "heard": knowledge.heard,
        "mean": knowledge.mean,
        "records": np.rec.fromarrays(
            [state.sensors.records[name] for name in SENSOR_RECORD.values()],
            dtype=[(key, float) for key in SENSOR_RECORD],
        ),
        "leak_habits": state.variances.leaks,
        "instrument_habits": state.variances.sensors,
        "zone_habits": state.variances.zones,
        "period_pulls": np.array([period.innovations.pull for period in periods]),
        "period_precisions": np.array([period.innovations.precision for period in periods]),
        "night_variance": state.evidence.night_variance,
        **{key: getattr(state.balance, name) for key, name in ZONE_HISTORY.items()},
        **state.flow_history.arrays(),
    }


def from_arrays(
    setup: EstimatorSetup, kept: Mapping[str, Records]
) -> tuple[EstimatorState, list[str]]:
    """Return the state in arrays of the present format, and what no longer applies, in words."""
    notes, new = json.loads(kept["notes"].tobytes()), EstimatorState.new(setup)
    then, now = notes["names"], _names(setup)

    def aligned(values: Records, by: str, default: Records | float) -> Records:
        return _aligned(values, then[by], now[by], default)

    records = new.sensors.records
    for key, name in SENSOR_RECORD.items():
        records[name] = aligned(kept["records"][key], "instruments", records[name])
    same = set(then["instruments"])
    tags = {
        tag
        for tag, name in zip(setup.instruments.tags, now["instruments"], strict=True)
        if name in same
    }
    loaded = (_loaded(setup, fault, tags) for fault in notes["faults"])
    blanks = {key: getattr(new.balance, name) for key, name in ZONE_HISTORY.items()}
    blanks |= {"factors": np.nan, "nights": np.nan}
    by_zone = {
        ZONE_HISTORY[key]: aligned(kept[key], "zones", blank) for key, blank in blanks.items()
    }
    indexes = {
        kind: {name: at for at, name in enumerate(ids)} for kind, ids in _elements(setup).items()
    }
    state = replace(
        new,
        seconds=notes["seconds"],
        sensors=SensorHistory(records),
        balance=ZoneHistory(notes["hour"], **by_zone),
        beliefs={
            (STATE_KINDS[kind], indexes[STATE_KINDS[kind]][name]): StateEstimate(value, variance)
            for kind, name, value, variance in notes["beliefs"]
            if name in indexes[STATE_KINDS[kind]]
        },
        faults=tuple(filter(None, loaded)),
        flow_history=FlowHistory.from_arrays(kept),
    )
    present = set(now["parameters"])
    gone = [name for name in then["parameters"] if name not in present]
    dropped = [
        f"the history of zone {some_of(lost)}"
        for lost in [sorted({*then["zones"]} - {*now["zones"]})]
        if lost
    ]
    if len(gone) > _MOST_CHANGED * len(then["parameters"]):
        return state, [*dropped, "all errors learned of the model, since much of it has changed"]
    if gone:
        dropped.append(
            "what was learned of " + some_of(" ".join(json.loads(name)[:2]) for name in gone)
        )
    variances = ScoreVariances(
        aligned(kept["leak_habits"], "junctions", new.variances.leaks),
        aligned(kept["instrument_habits"], "instruments", new.variances.sensors),
        aligned(kept["zone_habits"], "zones", new.variances.zones),
        notes["habit_count"],
    )
    evidence = new.evidence
    if notes["periods"] and then == now:  # they are of the model and the sensors as they were
        sums = map(Innovations, kept["period_pulls"], kept["period_precisions"])
        periods = (
            EvidencePeriod(start, end, own, flows)
            for (start, end, flows), own in zip(notes["periods"], sums, strict=True)
        )
        evidence = replace(evidence, periods=tuple(periods), night_variance=kept["night_variance"])
    return replace(
        state,
        knowledge=_knowledge(setup, kept, then["parameters"], now["parameters"]),
        variances=variances,
        demand_noise=notes["demand_noise"],
        demand_wander=notes["demand_wander"],
        seconds_learned=notes["seconds_learned"],
        seconds_seen=notes["seconds_seen"],
        evidence=evidence,
    ), dropped


def _stored(setup: EstimatorSetup, fault: Fault) -> dict[str, Any]:
    nodes = setup.site.network.nodes.ids
    return {key: getattr(fault, name) for key, name in FAULT.items()} | {
        "cause": _CAUSE_KEYS[fault.cause],
        "element": setup.element_names(fault.cause)[fault.element],
        "places": [(nodes[node], chance) for node, chance in fault.places],
        "rival_heads": [(nodes[node], deviation) for node, deviation in fault.rival_heads],
    }


def _loaded(setup: EstimatorSetup, stored: Mapping[str, Any], tags: set[str]) -> Fault | None:
    """Return the fault, unless its element is gone. The `tags` are of the unchanged sensors."""
    cause, nodes = CAUSES[stored["cause"]], setup.site.network.nodes
    names = setup.element_names(cause)
    if stored["element"] not in (tags if names is setup.instruments.tags else names):
        return None
    fields = {name: stored[key] for key, name in FAULT.items() if key in stored}
    fields = {name: tuple(own) if isinstance(own, list) else own for name, own in fields.items()}
    junctions = set(setup.element_names(Cause.LEAK))
    places, rival_heads = (
        tuple(
            (nodes.index[name], value) for name, value in stored.get(key, ()) if name in junctions
        )
        for key in ("places", "rival_heads")
    )
    element = names.index(stored["element"])
    return Fault(cause=cause, element=element, places=places, rival_heads=rival_heads, **fields)


def _knowledge(
    setup: EstimatorSetup, kept: Mapping[str, Records], then: list[str], now: list[str]
) -> ParameterPosterior:
    parameters, family = setup.parameters, kept["family_scale"]
    present = set(now)
    is_gone = np.array([name not in present for name in then])
    # What the dropped parameters explained must not pass to the rest.
    heard = kept["heard"] - kept["mean"][is_gone] @ kept["columns"][is_gone]
    local = _aligned(kept["local_scale"], then, now, 1.0)
    spread = parameters.spread * family[parameters.family_of] * local
    columns = _aligned(kept["columns"].T, then, now, 0.0).T
    summary = strongest_directions(columns, spread, heard)
    return ParameterPosterior(family, local, spread, summary)


def _aligned(
    values: Records, then: Sequence[str], now: Sequence[str], default: Records | float
) -> Records:
    """Values whose last axis followed the old names, following the new."""
    place = {name: at for at, name in enumerate(then)}
    old = np.array([place.get(name, -1) for name in now], np.intp)
    result = np.broadcast_to(default, (*values.shape[:-1], len(now))).astype(values.dtype)
    result[..., old >= 0] = values[..., old[old >= 0]]
    return result


def _names(setup: EstimatorSetup) -> dict[str, list[str]]:
    """A name holds what the model says of the thing, so a corrected one counts as new."""
    network, parameters = setup.site.network, setup.parameters
    nodes, links = network.nodes, network.links
    facts: dict[str, Mapping[str, Sequence[Any]]] = {
        "pipe": dict(
            zip(
                links.ids,
                np.column_stack([links.length, links.diameter, links.roughness]),
                strict=True,
            )
        ),
        "demand": dict(zip(nodes.ids, setup.zones.base_demand[:, None], strict=True)),
        "setting": dict(zip(links.ids, links.setting[:, None], strict=True)),
    }
    facts["gauge"] = facts["meter"] = {
        s.tag: (s.kind, (links if s.kind == "flow" else nodes).ids[s.element], s.scale, s.datum)
        for s in setup.instruments.sensors
    }

    def name(family: str, own: str) -> str:
        known = (
            f if isinstance(f, str) else f"{f:.6g}" for f in facts.get(family, {}).get(own, ())
        )
        return json.dumps([family, own, *known])

    return {
        "parameters": [
            name(_FAMILY_KEYS[family.name], own)
            for family in parameters.families
            for own in family.ids
        ],
        "instruments": [name("gauge", tag) for tag in setup.instruments.tags],
        "junctions": list(nodes.ids[: nodes.junction_count]),
        "zones": list(setup.zones.names),
    }


def _elements(setup: EstimatorSetup) -> dict[StateKind, Sequence[str]]:
    nodes, links = setup.site.network.nodes, setup.site.network.links
    return {
        StateKind.ZONE: setup.zones.names,
        StateKind.SOURCE: nodes.ids[nodes.junction_count :],
        **dict.fromkeys((StateKind.DISTRICT, StateKind.OUTFLOW, StateKind.BURST), nodes.ids),
        **dict.fromkeys((StateKind.LOSS, StateKind.SETTING), links.ids),
    }
