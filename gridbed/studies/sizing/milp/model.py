"""The sizing model: the dispatch of a whole run, with each size as a variable.

    minimise    equipment cost(sizes) + weighted running cost(dispatch) + penalty * target slack
    subject to  the constraints of the MPC's blocks, with their ratings scaled by the sizes
                the target constraints, the resource limits and the export cut
                sizes within a box

It is compiled once. Each subproblem changes only parameters and bounds, so HiGHS starts from the previous basis.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from controllers.mpc.blocks import grid
from controllers.mpc.blocks.base import ParameterValues
from controllers.mpc.blocks.generator import GeneratorBlock
from controllers.mpc.dispatch import DispatchModel
from controllers.mpc.solver.compiler import LpVectors, without_garbage_collection
from controllers.mpc.solver.complementarity import ComplementaritySolver, SolverLimits
from controllers.mpc.solver.exclusive_pairs import ComplementarityConstraints
from controllers.mpc.solver.highs import WarmStartedLp
from gridbed.studies.sizing.milp.model_builders import RepresentativeDaysBuilder, SizeVariable, SizingBuilder
from gridbed.studies.sizing.milp.representative_days import Period
from gridbed.studies.sizing.milp.sized_rounding import SizedStorageRounding
from gridbed.studies.sizing.milp.target_constraints import TargetConstraints
from plant_models.device import Device
from plant_models.network.path import MAIN_BUS
from plant_models.plant import Plant
from plant_models.series import Array

Box = Mapping[str, tuple[float, float]]
"""The lower and upper bound of each size."""

_MIN_SIZE_SHARE = 1e-9
"""A device is never exactly of size 0, so that its parameters per kW are defined."""
# The maximum number of fixed-point iterations on the targets' corrections.
_MAX_LP_ITERATIONS = 12
_MAX_DISCRETE_ITERATIONS = 4


def is_point(box: Box) -> bool:
    """Return whether a box fixes every size."""
    return not any(lower < upper for lower, upper in box.values())


class AffineFunction(NamedTuple):
    """An affine function of the sizes."""

    coefficients: Mapping[str, float]
    constant: float = 0.0

    def at(self, sizes: Mapping[str, float]) -> float:
        """Return its value at these sizes."""
        return self.constant + sum(self.coefficients[name] * value for name, value in sizes.items())

    def minimum(self, box: Box) -> float:
        """Return its minimum over a box."""
        corner = {
            name: upper if self.coefficients[name] < 0 else lower for name, (lower, upper) in box.items()
        }
        return self.at(corner)


class Subproblem(NamedTuple):
    """The sizing problem restricted to a box."""

    box: Box
    equipment_cost: AffineFunction
    """Over the run."""
    resource_limits: Sequence[AffineFunction] = ()
    """Each is constrained to be at most 0."""
    enforce_targets: bool = True
    """Whether the dispatch is target-constrained. Otherwise it is cost-optimal, as a controller's is."""


class Solution(NamedTuple):
    """The sizes and dispatch that solve a subproblem or its relaxation."""

    sizes: dict[str, float]
    kpis: Counter[str]
    """Energies, and `adjusted_cost` without the tariff's fixed charges."""
    cost: float
    """Equipment and running cost, including regularisation terms such as the penalty on a grid limit."""
    objective: float
    """`cost` plus the penalty on violated targets."""
    bound: float
    """A lower bound on the objective of every design in the box."""
    violates_discrete_constraints: bool
    columns: Array


class _SolverResult(NamedTuple):
    columns: Array
    abs_gap: float


def with_params(device: Device[Any], changes: Mapping[str, Any]) -> Device[Any]:
    """Return a copy of a device with some parameters changed, without validation."""
    return type(device)(device.params.model_copy(update=changes))


def with_sizes(device: Device[Any], sizes: Sequence[SizeVariable], values: Sequence[float]) -> Device[Any]:
    """Return a copy of a device with its sizes set to these values."""
    changes = {
        key: per_unit * max(value, _MIN_SIZE_SHARE * size.max_value)
        for size, value in zip(sizes, values, strict=True)
        for key, per_unit in size.keys.items()
    }
    return with_params(device, changes)


class _ExportCut:
    """A valid inequality: the site exports no more than its devices supply.

    Where export pays more than import costs, the relaxation would buy and sell at once, as much as the largest
    design can. The cut removes most of that gain, at any size.
    """

    def __init__(self, builder: SizingBuilder, grid_block: grid.GridBlock, period: Period) -> None:
        export_price = period.inputs.get("grid.export_price", 0.0)
        import_price = period.inputs.get("grid.import_price", 0.0)
        self._steps = np.flatnonzero(export_price > import_price).tolist()
        injections = [
            (flow, gain)
            for flow, gain in builder.injections[MAIN_BUS]
            if flow.parent_block() is not grid_block.block
        ]
        sources = [(flow, gain) for flow, gain in injections if isinstance(flow, pyo.Var) and gain > 0]
        self._profile_gains = {id(flow): gain for flow, gain in injections if isinstance(flow, pyo.Param)}
        self._block = block = builder.new_block()
        block.profile_supply = pyo.Param(self._steps, mutable=True, initialize=0.0)

        def cut(_: Any, t: int) -> Any:
            supplied = block.profile_supply[t] + sum(gain * flow[t] for flow, gain in sources)
            return grid_block.bus_export_kw(t) <= supplied

        block.cut = pyo.Constraint(self._steps, rule=cut)

    def parameter_values(self, block_values: ParameterValues) -> ParameterValues:
        """Return the supply from fixed profiles, such as a load that is negative."""
        supplied = sum(
            np.maximum(self._profile_gains[id(parameter)] * value[self._steps], 0.0)
            for parameter, value in block_values
            if id(parameter) in self._profile_gains
        )
        return [(self._block.profile_supply, supplied)]


class SizingModel(DispatchModel):
    """The dispatch model with size variables. `plant` is the largest design.

    With every size fixed, this is the problem that the `plan` controller solves. Solves may raise `SolverFailure`.
    """

    @without_garbage_collection()
    def __init__(
        self,
        plant: Plant,
        period: Period,
        max_abs_price: float,
        sizes: Mapping[str, SizeVariable],
        target_levels: Mapping[str, float],
        resource_limit_count: int = 0,
    ) -> None:
        make_builder: Callable[..., SizingBuilder] = partial(SizingBuilder, sizes=sizes)
        if period.calendar:
            make_builder = partial(RepresentativeDaysBuilder, sizes=sizes, calendar=period.calendar)
        steps = len(period.weights)
        super().__init__(plant, steps, period.step_s, max_abs_price, SolverLimits(0, 0, 0.0), make_builder)
        builder = self.builder
        assert isinstance(builder, SizingBuilder)
        self.period = period
        self.sizes = sizes
        self.solve_count = 0

        dispatch_variables = list(self.model.component_objects(pyo.Var))
        self.model.sizing = builder.block
        shares = builder.block.share
        # The dispatch's costs are in the objective already. Collect those that sizing adds.
        builder.costs = []
        builder.add_monthly_charges(self.grid.device, self.grid.block)
        self._export_cut = _ExportCut(builder, self.grid, period)
        self.targets = TargetConstraints(builder, period, target_levels, self._exogenous_kwh(shares))
        self._add_size_terms(builder, resource_limit_count)
        self.model.cost.set_value(self.model.cost.expr + pyo.quicksum(builder.costs) / self.objective_scale)

        self._cost_weights = np.ones(self.program.matrix.shape[1])
        for variable in dispatch_variables:
            if variable.is_indexed():
                self._cost_weights[self.program.indices(variable)] = period.weights
        self._relaxation = WarmStartedLp(self.program)
        self._pairs = ComplementarityConstraints(
            self.program, builder.exclusive_pairs, builder.commitment_pairs
        )

    def _add_size_terms(self, builder: SizingBuilder, resource_limit_count: int) -> None:
        """Add the equipment cost and the resource limits, whose coefficients each subproblem sets."""
        block = builder.block
        names = list(self.sizes)
        limits = range(resource_limit_count)
        block.share_cost = pyo.Param(names, mutable=True, initialize=0.0)
        block.resource_use = pyo.Param(limits, names, mutable=True, initialize=0.0)
        block.resource_limit = pyo.Param(limits, mutable=True, initialize=0.0)

        def within_limit(_: Any, limit: int) -> Any:
            use = sum(block.resource_use[limit, name] * block.share[name] for name in names)
            return use <= block.resource_limit[limit]

        block.within_limit = pyo.Constraint(limits if names else range(0), rule=within_limit)
        builder.costs += [block.share_cost[name] * block.share[name] for name in names]

    def solve_relaxation(self, subproblem: Subproblem) -> Solution:
        """Solve the LP relaxation, with a warm start.

        Unless the box is a point, losses and fixed costs take their lowest values in it.
        """

        def solve(vectors: LpVectors) -> _SolverResult:
            return _SolverResult(self._relaxation.solve(vectors).columns, 0.0)

        return self._iterate_corrections(subproblem, _MAX_LP_ITERATIONS, solve)

    def solve_discrete(
        self, subproblem: Subproblem, limits: SolverLimits, start: Solution | None = None
    ) -> Solution:
        """Solve with the discrete constraints. If a gap remains, also try other unit commitments."""
        builder = self.builder
        pairs = self._pairs

        def solve(vectors: LpVectors) -> _SolverResult:
            solver = ComplementaritySolver(
                self.program, builder.exclusive_pairs, limits, builder.commitment_pairs
            )
            result = solver.solve(vectors)
            if not result.abs_gap:
                return _SolverResult(result.columns, 0.0)
            candidates = [start.columns] if start else []
            if self._can_schedule_commitment(subproblem):
                candidates.append(SizedStorageRounding(self).suggest(vectors, result.columns))
            columns = result.columns
            improvement = 0.0
            for candidate in candidates:
                commitment = pairs.first_is_larger(candidate)
                found = pairs.dive(vectors, pairs.is_commitment, commitment, keep_choices=True).solution
                if found and result.objective - found.objective > improvement:
                    columns = found.columns
                    improvement = result.objective - found.objective
            return _SolverResult(columns, max(result.abs_gap - improvement, 0.0))

        return self._iterate_corrections(subproblem, _MAX_DISCRETE_ITERATIONS, solve)

    def _can_schedule_commitment(self, subproblem: Subproblem) -> bool:
        """Return whether dynamic programming applies: to a battery and a generator, in one design over a whole run."""
        blocks = self.blocks.values()
        has_battery = any(block.stores_electricity for block in blocks)
        has_unit = any(isinstance(block, GeneratorBlock) and block.device.min_power_kw for block in blocks)
        return has_battery and has_unit and is_point(subproblem.box) and not self.period.calendar

    def lp_vectors(self, subproblem: Subproblem) -> LpVectors:
        """Return the costs and bounds that, with `program.matrix`, make up a subproblem's relaxation."""
        if subproblem.enforce_targets:
            target_values = self.targets.enforced_values(tighten=not is_point(subproblem.box))
        else:
            target_values = self.targets.disabled_values()
        vectors = self.program.vectors(self._subproblem_values(subproblem) + target_values)
        share_columns = self.program.indices(self.model.sizing.share)
        lower, upper = np.array([subproblem.box[name] for name in self.sizes]).reshape(-1, 2).T
        max_values = np.array([size.max_value for size in self.sizes.values()])
        vectors.column_lower[share_columns] = lower / max_values
        vectors.column_upper[share_columns] = upper / max_values
        return vectors._replace(cost=vectors.cost * self._cost_weights)

    def nonlinear_sizes(self, box: Box) -> list[str]:
        """Return the sizes that change the model's coefficients within a box. Fixing them makes it exact."""
        upper_corner = {name: (upper, upper) for name, (_, upper) in box.items()}

        def coefficients(name: str, value: float) -> list[float]:
            return [number for _, number in self._box_coefficients(upper_corner | {name: (value, value)})]

        return [
            name
            for name, (lower, upper) in box.items()
            if not np.allclose(coefficients(name, lower), coefficients(name, upper), rtol=1e-9, atol=0)
        ]

    def _iterate_corrections(
        self, subproblem: Subproblem, max_iterations: int, solve: Callable[[LpVectors], _SolverResult]
    ) -> Solution:
        """Solve repeatedly, until the corrections of the target constraints converge."""
        for _ in range(max_iterations):
            vectors = self.lp_vectors(subproblem)
            self.solve_count += 1
            solution = self._read_solution(subproblem, vectors, solve(vectors))
            if not subproblem.enforce_targets or self.targets.update_corrections(solution.kpis):
                break
        return solution

    def _box_coefficients(self, box: Box) -> ParameterValues:
        """Return the blocks' size-dependent coefficients, at their most favourable over the corners of a box."""
        values: ParameterValues = []
        for owner, block in self.blocks.items():
            sizes = {name: size for name, size in self.sizes.items() if size.owner == owner}
            if not sizes:
                continue
            device = self.plant.devices[owner]
            corners = product(*(box[name] for name in sizes))
            values += block.restrict_sizes(
                [with_sizes(device, list(sizes.values()), corner) for corner in corners]
            )
        return values

    def _off_grid_price_in(self, box: Box) -> float:
        """Return the value of stored energy with no grid, from the generators that may be built in a box."""
        unbuilt = set()
        for name, size in self.sizes.items():
            _, upper = box[name]
            if not upper:
                unbuilt.add(size.owner)
        devices = {
            name: block.device
            for name, block in self.blocks.items()
            if name not in unbuilt or block.device.energy_cost_per_kwh is None
        }
        return Plant(devices, self.plant.network.params, self.plant.grid).off_grid_price

    def _subproblem_values(self, subproblem: Subproblem) -> ParameterValues:
        """Return the value of every mutable parameter, except those of the targets."""
        values = self._box_coefficients(subproblem.box)
        self.off_grid_price = self._off_grid_price_in(subproblem.box)
        initial_signals = {
            f"{name}.{signal}": value
            for name, part in self.plant.parts.items()
            for signal, value in part.initial_signals().items()
        }
        period = self.period
        values += self.parameter_values(
            self.block_inputs(period.start_s, initial_signals, period.inputs, {}, whole_run=True)
        )
        values += self._export_cut.parameter_values(values)

        def per_share(function: AffineFunction) -> list[float]:
            return [function.coefficients[name] * size.max_value for name, size in self.sizes.items()]

        block = self.model.sizing
        values.append((block.share_cost, per_share(subproblem.equipment_cost)))
        if limits := subproblem.resource_limits:
            values.append((block.resource_use, [use for limit in limits for use in per_share(limit)]))
            values.append((block.resource_limit, [-limit.constant for limit in limits]))
        else:
            values.append((block.resource_limit, np.inf))
        return values

    def _exogenous_kwh(self, shares: Mapping[str, Any]) -> dict[str, Any]:
        """Return the loads' demand and the available yield of PV and wind. `shares` are numbers or variables."""
        size_names = {size.owner: name for name, size in self.sizes.items()}
        kwh: dict[str, Any] = {"demand_kwh": 0.0, "available_kwh": 0.0}
        for device in self.plant.network.ports:
            inputs = self.plant.select_inputs(device, self.period.inputs)
            if "power_kw" in inputs:
                kwh["demand_kwh"] += self.period.energy_kwh(inputs["power_kw"])
            if "available_kw" in inputs:
                share = shares[size_names[device]] if device in size_names else 1.0
                kwh["available_kwh"] += (
                    self.period.energy_kwh(np.maximum(inputs["available_kw"], 0.0)) * share
                )
        return kwh

    def _read_solution(self, subproblem: Subproblem, vectors: LpVectors, result: _SolverResult) -> Solution:
        def value(variable: Any) -> Array:
            return result.columns[self.program.indices(variable)]

        shares = dict(zip(self.sizes, value(self.model.sizing.share).tolist(), strict=True))
        sizes = {name: share * self.sizes[name].max_value for name, share in shares.items()}
        kpis: Any = Counter(self._exogenous_kwh(shares))
        for kpi, flow, factor in self.builder.kpi_terms:
            kpis[kpi] += factor * self.period.energy_kwh(value(flow))
        kpis["curtailed_kwh"] = kpis["available_kwh"] - kpis["generation_kwh"] + kpis["generator_kwh"]

        objective = float(vectors.cost @ result.columns + vectors.offset[0]) * self.objective_scale
        objective += subproblem.equipment_cost.constant
        cost = objective - self.targets.penalty * float(value(self.targets.block.slack).sum())
        regularisation = sum(
            self.period.energy_kwh(price * value(flow)) for flow, price in self.builder.regularisation
        )
        kpis["adjusted_cost"] = cost - regularisation - subproblem.equipment_cost.at(sizes)
        return Solution(
            sizes=sizes,
            kpis=kpis,
            cost=cost,
            objective=objective,
            bound=objective - result.abs_gap * self.objective_scale,
            violates_discrete_constraints=bool(self._pairs.violated(result.columns).any()),
            columns=result.columns,
        )
