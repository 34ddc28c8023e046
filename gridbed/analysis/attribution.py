"""Attributes a run's cost gap to causes, by rerunning it from the ideal with one more imperfection at a time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from gridbed.analysis.commanded_devices import (
    Benchmark,
    best_use,
    commanded_devices,
    controllable_devices,
    loss_by_device,
)
from gridbed.analysis.cost_breakdown import CostBreakdown, cost_breakdown
from gridbed.analysis.remedies import Remedy, try_remedies
from gridbed.analysis.reruns import ControllerFactory, RerunListener, Rerunner
from gridbed.analysis.timing import ControlCycle, split_into_cycles, without_delays
from gridbed.analysis.variants import AS_RUN, Variant, ideal_interval_s
from plant_models.schema.params import format_duration
from sim.engine.controller_runner import ControllerError
from sim.engine.recorder import Action
from sim.errors import InputError
from sim.formatting import format_number
from sim.replay import recorded_entries
from sim.results.run import Run
from sim.scenario.fmu_files import fmu_params
from sim.scenario.simulators import external_buildings, external_devices

CAUSES = (
    "horizon",
    "model",
    "forecast",
    "controller",
    "encoding",
    "faults",
    "plant",
    "mismatch",
    "estimation",
    "timing",
    "unexplained",
)
_IMPERFECTIONS = {
    "horizon": "scenario_controller",
    "controller": "scenario_controller",
    "model": "nonlinear",
    "forecast": "forecast_errors",
    "encoding": "user_map",
    "faults": "faults",
    "plant": "real_plant",
    "mismatch": "mismatch",
    "estimation": "unmeasured",
}
"""By cause: the field of `Variant` that adds it."""
_PLANT_CAUSES = ("plant", "mismatch", "estimation")
"""These causes come after the others, so that a nominal run is one of the reruns of a run on the real plant."""
_PENALTIES = ("discomfort", "shortfalls")
_BROKEN_CYCLE_EVENTS = {"mixed_reading": "readings of several plant steps", "link": "failed requests"}
"""The events of a control cycle that the journal does not describe, each with what the controller had."""
_MAX_CAUSES_REMEDIED = 2
_MIN_SHARE_OF_CAUSE = 0.05
_MIN_SHARE_OF_COST = 1e-3
"""A remedy is suggested only if it gains these shares of its cause and of the run's cost."""


@dataclass(frozen=True, repr=False)
class Cause:
    """One imperfection, with the reruns just before and just after it is added."""

    name: str
    before: CostBreakdown
    after: CostBreakdown
    reordered_cost: float | None = None
    """Its cost when the causes are added in the reverse order, if that was measured."""

    def __repr__(self) -> str:
        return f"<Cause {self.name}: {format_number(self.cost)}>"

    @property
    def cost(self) -> float:
        """Return what this imperfection adds to the adjusted cost."""
        return self.after.cost - self.before.cost

    @property
    def range(self) -> tuple[float, float]:
        """Return its lowest and highest cost over the orders that were measured."""
        other = self.cost if self.reordered_cost is None else self.reordered_cost
        return min(self.cost, other), max(self.cost, other)


@dataclass(frozen=True, repr=False)
class Explanation:
    """A run's cost above the ideal, split into causes that add up to it."""

    run: Run
    ideal_cost: float
    """The adjusted cost of one plan with perfect knowledge, on the linear nominal plant."""
    actual_cost: float
    """The run's adjusted cost."""
    causes: tuple[Cause, ...]
    """The causes, each with a `name` and a `cost`. The costs add up to `actual_cost` less `ideal_cost`."""
    notes: tuple[str, ...]
    """Remarks on which causes could be separated in this run."""
    is_played_back: bool
    """Whether its recorded writes stood in for a controller that cannot be rerun."""
    judged_on: tuple[str, ...] = ()
    """The devices that the ideal commands, if those are not all."""
    device_losses: tuple[Cause, ...] = ()
    """For a user's controller: what its commands to each device cost, largest first. They need not add up."""
    remedies: tuple[Remedy, ...] = ()
    """Largest gain first."""

    def __repr__(self) -> str:
        costs = [
            ("ideal", self.ideal_cost),
            *((cause.name, cause.cost) for cause in self.causes if cause.cost),
        ]
        terms = ", ".join(f"{name} {format_number(cost)}" for name, cost in costs)
        return f"<Explanation of {format_number(self.actual_cost)}: {terms}>"

    def to_dict(self) -> dict[str, Any]:
        """Return what `gridbed explain --json` prints."""
        return {
            "ideal_cost": self.ideal_cost,
            "actual_cost": self.actual_cost,
            "causes": [{"name": c.name, "cost": c.cost, "range": list(c.range)} for c in self.causes],
            "notes": self.notes,
            "devices": [{"name": loss.name, "cost": loss.cost} for loss in self.device_losses],
            "remedies": [asdict(remedy) for remedy in self.remedies],
        }


@dataclass
class _Chain:
    """The reruns from the ideal to a run, each under the cause that it adds to the one before."""

    ideal: CostBreakdown
    reruns: dict[str, CostBreakdown] = field(default_factory=dict)
    reordered_costs: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    judged_on: tuple[str, ...] = ()
    device_losses: tuple[Cause, ...] = ()

    def causes(self) -> tuple[Cause, ...]:
        """Return every cause, in the order of `CAUSES`. One that has no rerun costs nothing."""
        causes = {name: Cause(name, self.ideal, self.ideal) for name in CAUSES}
        before = self.ideal
        for name, after in self.reruns.items():
            causes[name] = Cause(name, before, after, self.reordered_costs.get(name))
            before = after
        return tuple(causes.values())


class Explainer:
    """Explains runs. It caches its reruns, so that two runs of one scenario share them."""

    def __init__(
        self,
        on_rerun: RerunListener = lambda *_: None,
        *,
        ranges: bool = True,
        remedies: bool = True,
        allow_fmu: bool = False,
    ) -> None:
        """`ranges` and `remedies` say whether to make the further reruns that these need."""
        self._on_rerun = on_rerun
        self._allow_fmu = allow_fmu
        self._with_ranges = ranges
        self._with_remedies = remedies
        self._cache: dict[Any, CostBreakdown] = {}

    def explain(self, run: Run, make_controller: ControllerFactory | None = None) -> Explanation:
        """Return the explanation of a run, given any Python controller. Raise `InputError` if it cannot be rerun."""
        _check_explainable(run, make_controller)
        run = replace(run, scenario=run.scenario.with_fmu_permission(self._allow_fmu))
        reruns = Rerunner(run, self._on_rerun, self._cache, make_controller)
        actual = cost_breakdown(run)
        cycles = []
        if run.meta["mode"] != "offline":
            cycles = list(split_into_cycles(recorded_entries(run), run.scenario.timeline.steps_per_decision))

        notes = list(_general_notes(run))
        try:
            chain = self._rerun_controller(reruns, cycles, actual, notes)
        except ControllerError as error:
            notes.append(f"In a rerun, {error}.")
            chain = None
        is_played_back = chain is None
        chain = chain or self._play_back_writes(reruns, cycles)
        chain.reruns["unexplained"] = actual
        causes = chain.causes()
        notes += [f"The ideal is not proven: {warning}." for warning in chain.ideal.solver_warnings]
        explanation = Explanation(
            run=run,
            ideal_cost=chain.ideal.cost,
            actual_cost=actual.cost,
            causes=causes,
            notes=(*notes, *chain.notes),
            is_played_back=is_played_back,
            judged_on=chain.judged_on,
            device_losses=chain.device_losses,
        )
        if self._with_remedies:
            return replace(explanation, remedies=_find_remedies(reruns, explanation))
        return explanation

    def _rerun_controller(
        self, reruns: Rerunner, cycles: Sequence[ControlCycle], actual: CostBreakdown, notes: list[str]
    ) -> _Chain | None:
        """Return the chain of reruns under the run's own controller, or None if that is not at hand."""
        run = reruns.run
        timed = reruns.with_timing(cycles) if len(cycles) > 1 else None
        # Whatever gives the recorded table bit for bit is the run's controller, wherever it ran.
        if reruns.make_controller:
            rerun = timed or reruns.variant(AS_RUN, "your controller")
            if rerun.table_hash != actual.table_hash and not has_real_devices(run):
                notes.append(
                    "The given controller does not reproduce this run: it has changed, has other arguments, "
                    "draws random numbers without a seed, or had readings of several plant steps."
                )
                return None
        elif not _was_run_by_built_in(run):
            if timed is None or timed.table_hash != actual.table_hash:
                return None
            notes.append(
                "The scenario's controller, rerun with the recorded timing, gives this very run, "
                "so it is taken as such."
            )

        # In lock-step nothing is late, so only a fault on the wire can have cost a decision.
        are_delays_from_faults = bool(timed and run.meta["mode"] == "lockstep" and run.scenario.faults)
        order = _order_of_causes(reruns, faults_last=are_delays_from_faults)
        if reruns.make_controller:
            chain = _start_from_commanded_devices(reruns)
        else:
            chain = _Chain(reruns.variant(Variant(), "the ideal"))
        chain.reruns = _add_in_order(reruns, order)
        if self._with_ranges:
            chain.reordered_costs = _costs_in_reverse_order(reruns, chain.reruns)
        if are_delays_from_faults:
            chain.reordered_costs.pop("faults", None)
        if timed and timed.table_hash != actual.table_hash and (broken := _describe_broken_cycles(run)):
            played_back = cost_breakdown(reruns.play_back(AS_RUN, recorded_entries(run), "timing"))
            chain.notes.append(
                f"The controller had {broken}, which no rerun of it reproduces, so timing ends with its recorded "
                f"writes. Those add {format_number(played_back.cost - timed.cost)} to the cost of the delays."
            )
            timed = played_back
        if timed:
            chain.reruns["faults" if are_delays_from_faults else "timing"] = timed
        return chain

    def _play_back_writes(self, reruns: Rerunner, cycles: Sequence[ControlCycle]) -> _Chain:
        """Return the chain of reruns in which the run's recorded writes stand in for its controller."""
        run = reruns.run
        recorded = [write for write in recorded_entries(run) if write.action != Action.MEASUREMENT]
        is_paced = run.meta["mode"] == "paced"
        has_acks = len(cycles) > 1
        undelayed = without_delays(cycles, run.scenario.timeline.steps_per_decision) if is_paced else recorded

        commanded = _devices_to_judge(run)
        benchmark = best_use(reruns, Variant(), commanded)
        chain = _chain_from(benchmark, commanded)
        real_plant = Variant(real_plant=True)
        if run.scenario.model:
            benchmark = best_use(reruns, real_plant, commanded)
            chain.reruns["plant"] = benchmark.breakdown

        without_faults = reruns.play_back(replace(AS_RUN, faults=False), undelayed, "controller")
        on_plant = cost_breakdown(without_faults)
        on_linear_plant = cost_breakdown(reruns.play_back(real_plant, undelayed, "model"))
        if _has_drifted(on_linear_plant, on_plant):
            chain.reruns["controller"] = on_plant
            chain.notes.append(
                "Without their feedback the writes miss demands on the linear plant, so model is in controller too."
            )
        else:
            chain.reruns |= {"controller": on_linear_plant, "model": on_plant}
        if run.scenario.faults:
            chain.reruns["faults"] = cost_breakdown(reruns.play_back(AS_RUN, undelayed, "faults"))
        if is_paced and has_acks:
            chain.reruns["timing"] = cost_breakdown(reruns.play_back(AS_RUN, recorded, "timing"))

        if len(commanded) == 1:
            losses = {commanded[0]: chain.reruns["controller"]}
        else:
            losses = loss_by_device(reruns, real_plant, benchmark, without_faults, commanded)
        chain.device_losses = _device_losses(benchmark, losses)
        chain.notes += _playback_notes(run, has_acks, has_controller_code=reruns.make_controller is not None)
        return chain


def has_real_devices(run: Run) -> bool:
    """Return whether real devices took part in a run. In any but a paced run they are simulated."""
    return bool(run.scenario.hardware) and run.meta["mode"] == "paced"


def _check_explainable(run: Run, make_controller: ControllerFactory | None) -> None:
    name = run.folder or run.scenario.name
    if run.timeseries.empty:
        raise InputError(f"{name} holds no plant step, so there is nothing to explain")
    if buildings := external_buildings(run.scenario.controller_plant):
        raise InputError(
            f"{name} cannot be explained: the ideal needs a model of its external building. "
            f"Run it again with [controller.model.devices.{buildings[0]}]"
        )
    fmus = fmu_params(run.scenario.plant)
    if external := [device for device in external_devices(run.scenario.plant) if device not in fmus]:
        raise InputError(
            f"{name} cannot be explained: that needs reruns with other commands, and "
            f"the record does not say how your own simulator ({', '.join(external)}) would answer those. "
            "Compare it with another run instead"
        )
    if make_controller and _was_run_by_built_in(run):
        raise InputError(
            f"{name} was run under the built-in controller {run.meta['controller']}, so give no controller"
        )


def _was_run_by_built_in(run: Run) -> bool:
    """Return whether the record says that the scenario's built-in controller made the run's decisions."""
    return run.meta["controller"] == run.scenario.settings.controller.type and "replay_of" not in run.meta


def _describe_broken_cycles(run: Run) -> str:
    """Return what went wrong within the run's control cycles, or "" if nothing did.

    With real devices it is always "": played back on their models, the writes would lack their feedback.
    """
    if has_real_devices(run):
        return ""
    kinds = set(run.events["kind"])
    return " and ".join(text for kind, text in _BROKEN_CYCLE_EVENTS.items() if kind in kinds)


def _order_of_causes(reruns: Rerunner, faults_last: bool) -> list[str]:
    """Return the causes to add. The run's controller comes first, so that every other is measured under it."""
    spec = reruns.run.scenario.settings.controller.spec
    is_built_in = reruns.make_controller is None
    order = ["horizon" if is_built_in and spec.receding_horizon else "controller", "model"]
    order += ["forecast", "encoding", "faults", *_PLANT_CAUSES]
    if faults_last:
        order.sort(key=lambda name: name == "faults")
    return order


def _add_in_order(reruns: Rerunner, order: Sequence[str]) -> dict[str, CostBreakdown]:
    """Return a rerun for each cause, which has that cause and all before it."""
    results = {}
    variant = Variant()
    for name in order:
        variant = replace(variant, **{_IMPERFECTIONS[name]: True})
        results[name] = reruns.variant(variant, name)
    return results


def _costs_in_reverse_order(reruns: Rerunner, forward: Mapping[str, CostBreakdown]) -> dict[str, float]:
    """Return what each cause costs when those after the controller are added in the reverse order.

    The real plant stays ahead of its own causes, which do not exist without it. `model` stays ahead of that too,
    since the linear form of the real plant has lost much of what sets it apart from the nominal one.
    """
    first, *others = forward
    order = [name for name in reversed(others) if name not in _PLANT_CAUSES]
    scenario = reruns.run.scenario
    if scenario.nominal() is not scenario:
        order = ["model", "plant", "estimation", "mismatch", *(name for name in order if name != "model")]
    costs = [rerun.cost for rerun in _add_in_order(reruns, [first, *order]).values()]
    return {name: after - before for name, before, after in zip(order, costs, costs[1:], strict=False)}


def _devices_to_judge(run: Run) -> list[str]:
    """Return the devices that a user's controller commanded. One that commanded none is judged on all."""
    return commanded_devices(run) or controllable_devices(run.scenario.plant)


def _start_from_commanded_devices(reruns: Rerunner) -> _Chain:
    """Return the chain of a Python controller as far as its ideal, with its loss on each device."""
    commanded = _devices_to_judge(reruns.run)
    benchmark = best_use(reruns, Variant(), commanded)
    chain = _chain_from(benchmark, commanded)
    with_controller = Variant(scenario_controller=True)
    if len(commanded) == 1:
        losses = {commanded[0]: reruns.variant(with_controller, "controller")}
    else:
        run = reruns.simulate(with_controller.apply(reruns.run), "controller", reruns.make_controller)
        losses = loss_by_device(reruns, Variant(), benchmark, run, commanded)
    chain.device_losses = _device_losses(benchmark, losses)
    return chain


def _chain_from(benchmark: Benchmark, commanded: Sequence[str]) -> _Chain:
    chain = _Chain(benchmark.breakdown)
    others = [name for name in controllable_devices(benchmark.run.scenario.plant) if name not in commanded]
    if others:
        chain.judged_on = tuple(commanded)
        chain.notes.append(
            f"The controller commanded only {', '.join(commanded)}, and so does its ideal, which leaves "
            f"{', '.join(others)} on the fallback. Commanding every device, the ideal would be "
            f"{format_number(benchmark.whole_site_cost)}."
        )
    if not benchmark.is_optimal:
        chain.notes.append(
            "The ideal is not proven: devices in auto mode react to the commanded ones, which a plan cannot foresee."
        )
    return chain


def _device_losses(benchmark: Benchmark, losses: Mapping[str, CostBreakdown]) -> tuple[Cause, ...]:
    causes = [Cause(name, benchmark.breakdown, after) for name, after in losses.items()]
    return tuple(sorted(causes, key=lambda cause: -cause.cost))


def _has_drifted(on_linear_plant: CostBreakdown, on_plant: CostBreakdown) -> bool:
    """Return whether writes cost more on the linear plant mostly in penalties, which feedback would have avoided."""
    penalties = sum(on_linear_plant.components[name] - on_plant.components[name] for name in _PENALTIES)
    threshold = max(abs(on_linear_plant.cost - on_plant.cost) / 2, _MIN_SHARE_OF_COST * abs(on_plant.cost))
    return penalties > threshold


def _find_remedies(reruns: Rerunner, explanation: Explanation) -> tuple[Remedy, ...]:
    """Return the best remedy for each of the largest causes, where a rerun shows that it gains something."""
    causes = {cause.name: cause for cause in explanation.causes}
    min_gain = max(_MIN_SHARE_OF_COST * abs(explanation.actual_cost), 1e-6)
    largest = sorted(causes.values(), key=lambda cause: -cause.cost)[:_MAX_CAUSES_REMEDIED]
    remedies: dict[str, Remedy] = {}
    for cause in largest:
        if cause.cost < min_gain:
            continue
        if cause.name == "timing":
            tried = [Remedy(cause.name, "no delays, as in lock-step", cause.cost, {})]
        elif cause.name == "controller" and explanation.judged_on:
            # The built-in MPC would command the other devices too.
            continue
        elif explanation.is_played_back:
            if cause.name != "controller":
                continue
            offline_cost = explanation.actual_cost - causes["timing"].cost - causes["unexplained"].cost
            tried = list(try_remedies(reruns, cause.name, offline_cost))
        else:
            tried = list(try_remedies(reruns, cause.name, reruns.variant(AS_RUN, "a remedy").cost))
        best = max(tried, key=lambda remedy: remedy.gain, default=None)
        if best and best.gain >= max(min_gain, _MIN_SHARE_OF_CAUSE * cause.cost):
            remedies.setdefault(best.change, best)
    return tuple(sorted(remedies.values(), key=lambda remedy: -remedy.gain))


def _general_notes(run: Run) -> Iterator[str]:
    interval = format_duration(ideal_interval_s(run))
    is_nominal = run.scenario.model or run.scenario.settings.top.nominal
    plant = "linear nominal plant" if is_nominal else "linear plant"
    yield f"The ideal is one plan at intervals of {interval}, with perfect knowledge, on the {plant}."
    if run.status != "complete":
        yield f"The run is {run.status}, so only its first {len(run.timeseries):,} steps are explained."
    if overridden := ", ".join(run.scenario.inputs.scheduled):
        yield (
            f"An operator overrode {overridden}. The ideal knows that beforehand, and no forecast did, so the cost "
            "of the surprise counts among the forecast errors."
        )
    if any(fault.params.injected for fault in run.scenario.faults):
        yield "The faults that an operator injected count as the scenario's do."
    if run.meta.get("resumed_at_steps"):
        yield "The run was resumed. A controller that restarted then lost its memory, which no rerun does."
    if has_real_devices(run):
        yield "Reruns simulate the real devices, so any difference from their models is in unexplained."


def _playback_notes(run: Run, has_acks: bool, has_controller_code: bool) -> Iterator[str]:
    yield (
        "This run's controller cannot be rerun, so its recorded writes are played back. Its own horizon, model and "
        "forecasts, the registers' resolution, and how it reacted to faults and late readings cannot be told "
        "apart: they are all in controller. Faults is only what the faults did to those same writes."
    )
    if not has_controller_code:
        yield "If it is a Python class, give it to `gridbed explain` with --controller for the full split."
    if run.meta["mode"] == "paced":
        yield (
            "Timing is what the same writes lost by arriving after their decision's start."
            if has_acks
            else "It never wrote clock.ack, so its delays are unknown, and are in controller too."
        )
