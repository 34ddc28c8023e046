"""Particle swarm optimisation of one option's sizes, and the schema of `[swarm]`.

A position has one coordinate for each free size, from 0 at its `min` to 1 at its `max`.

Qayyum et al. name rPSO but do not define it. Ours is the standard PSO, restarted in narrowing bounds:

- The rounds share the runs equally. If a swarm stalls, the next round gets the runs that it left.
- Each round's bounds are `narrowing` times as wide as the last's, centred on the best design so far, and clipped to
  the study's. They always include a size's neighbouring steps.
- One particle starts at that design. The others start at rest on a Latin hypercube, with no memory.
"""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from gridbed.studies.sizing.problem import Design, Option
from gridbed.studies.sizing.swarm.evaluator import Evaluator
from plant_models.schema.params import Params
from plant_models.series import Array

Batches = Iterator[list[Design]]
"""An optimiser as a generator. It yields designs, and expects them to be evaluated before it is resumed."""

_RUNS_PER_SIZE = 80
_MIN_GENERATIONS = 2
# The constriction coefficients of Clerc and Kennedy.
_INERTIA = 0.7298
_ACCELERATION = 1.49618
_MAX_VELOCITY = 0.5
"""The furthest that a particle moves in one generation, as a share of the bounds' width."""
_BOUND_MARGIN = 0.1
"""Particles may pass the study's bounds by this share of the width, so that some designs lie exactly on them."""
_MAX_STALLED_GENERATIONS = 10
"""A round ends after this many generations in a row without a new design."""


class SwarmParams(Params):
    """Particle swarm optimisation over simulated runs. Each option has a separate swarm and budget of `runs`."""

    algorithm: Literal["rpso", "pso"] = "rpso"
    """The algorithm. `"rpso"` restarts the swarm in narrowing bounds around its best design; `"pso"` does not."""
    runs: Annotated[int, Field(ge=4, le=1_000_000)] | None = None
    """The swarm's budget of runs. The local search that follows it takes more. Default: 80 for each size."""
    particles: Annotated[int, Field(ge=2, le=1000)] = 8
    """The size of a swarm, which is also the maximum number of its runs in parallel."""
    rounds: Annotated[int, Field(ge=1, le=100)] = 4
    """For `rpso`: the number of starts, which share the runs equally."""
    narrowing: Annotated[float, Field(ge=0.05, le=1)] = 0.5
    """For `rpso`: the width of a round's bounds, as a share of the previous round's."""
    seed: Annotated[int, Field(ge=0)] = 0
    """The swarm's random seed. The runs keep the scenario's."""

    @property
    def round_count(self) -> int:
        """Return the number of rounds, which is 1 for plain PSO."""
        return self.rounds if self.algorithm == "rpso" else 1

    @property
    def min_runs(self) -> int:
        """Return the smallest budget with which the particles move in every round."""
        return _MIN_GENERATIONS * self.particles * self.round_count

    def run_budget(self, option: Option) -> int:
        """Return the number of runs that an option's swarm may make."""
        return self.runs or max(_RUNS_PER_SIZE * len(option.free_sizes), self.min_runs)


class Round(NamedTuple):
    """The bounds of one round's positions, and the option's run count at which the round ends."""

    lower: Array
    upper: Array
    run_limit: int


def design_at(option: Option, position: Iterable[float]) -> Design:
    """Return the design at a position, clipped to the sizes' bounds and rounded to their steps."""
    values = {name: size.min for name, size in option.sizes.items()}
    for (name, size), coordinate in zip(option.free_sizes.items(), position, strict=True):
        values[name] += coordinate * (size.max - size.min)
    return option.design(values)


def _position(design: Design) -> list[float]:
    sizes = design.option.free_sizes
    return [(design.values[name] - size.min) / (size.max - size.min) for name, size in sizes.items()]


def run_pso(
    option: Option,
    params: SwarmParams,
    evaluator: Evaluator,
    on_round: Callable[[Round], None] | None = None,
) -> Batches:
    """Yield each generation's designs until the budget is spent. `on_round` is called as each round starts.

    If the rounds end with runs left, an independent swarm follows, unless the last one found nothing to run.
    """
    rng = np.random.default_rng(params.seed)
    starts = [option.middle()]
    if evaluator.resource_violation(option.middle()):
        # Tight resource limits may leave few other designs feasible.
        starts.append(option.min_investment_design())
    previous_count = -1
    while previous_count < evaluator.run_counts[option] < params.run_budget(option):
        previous_count = evaluator.run_counts[option]
        yield from _run_rounds(option, params, starts, evaluator, rng, on_round)
        starts = []


def _run_rounds(
    option: Option,
    params: SwarmParams,
    starts: Sequence[Design],
    evaluator: Evaluator,
    rng: np.random.Generator,
    on_round: Callable[[Round], None] | None,
) -> Batches:
    steps = np.array([(size.step or 0.0) / (size.max - size.min) for size in option.free_sizes.values()])
    lower = np.full(len(steps), -_BOUND_MARGIN)
    upper = np.full(len(steps), 1 + _BOUND_MARGIN)
    runs_used = evaluator.run_counts[option]
    runs_left = params.run_budget(option) - runs_used
    for number in range(1, params.round_count + 1):
        this_round = Round(lower, upper, runs_used + runs_left * number // params.round_count)
        if on_round:
            on_round(this_round)
        positions = _initial_positions(params.particles, this_round, starts, rng)
        best = yield from _run_round(option, positions, this_round, evaluator, rng)
        if best and best in evaluator.candidates:
            starts = [best]
            centre = np.array(_position(best))
            width = np.maximum(params.narrowing**number, np.maximum(3 * steps, 1e-6))
            lower = np.maximum(centre - width / 2, -_BOUND_MARGIN * width)
            upper = np.minimum(centre + width / 2, 1 + _BOUND_MARGIN * width)


def _initial_positions(
    count: int, bounds: Round, starts: Sequence[Design], rng: np.random.Generator
) -> Array:
    """Return the positions of `starts`, filled up to `count` with a Latin hypercube sample."""
    samples = count - len(starts)
    hypercube = np.array([(rng.permutation(samples) + rng.random(samples)) / samples for _ in bounds.lower]).T
    return np.vstack([*map(_position, starts), bounds.lower + hypercube * (bounds.upper - bounds.lower)])


def _run_round(
    option: Option, positions: Array, this_round: Round, evaluator: Evaluator, rng: np.random.Generator
) -> Generator[list[Design], None, Design | None]:
    """Yield the generations of one swarm, and return its best design."""
    from pymoo.algorithms.soo.nonconvex.pso import PSO
    from pymoo.config import Config
    from pymoo.core.evaluator import Evaluator as PymooEvaluator
    from pymoo.core.problem import Problem
    from pymoo.core.termination import NoTermination
    from pymoo.problems.static import StaticProblem

    # This warning goes to standard output, and concerns code that PSO does not use.
    Config.warnings["not_compiled"] = False
    problem = Problem(
        n_var=len(this_round.lower), n_obj=1, n_ieq_constr=1, xl=this_round.lower, xu=this_round.upper
    )
    swarm = PSO(
        pop_size=len(positions),
        sampling=positions,
        w=_INERTIA,
        c1=_ACCELERATION,
        c2=_ACCELERATION,
        adaptive=False,
        pertube_best=False,
        initial_velocity="zero",
        max_velocity_rate=_MAX_VELOCITY,
    )
    swarm.setup(problem, termination=NoTermination(), seed=int(rng.integers(2**32)))
    stalled_generations = 0
    while stalled_generations < _MAX_STALLED_GENERATIONS:
        runs_used = evaluator.run_counts[option]
        if runs_used >= this_round.run_limit:
            break
        particles = swarm.ask()
        designs = [design_at(option, position) for position in particles.get("X")]
        yield evaluator.screen(designs)[: this_round.run_limit - runs_used]
        if evaluator.run_counts[option] > runs_used:
            stalled_generations = 0
        else:
            stalled_generations += 1
        violations, costs = np.array([evaluator.fitness(design) for design in designs]).T
        PymooEvaluator().eval(StaticProblem(problem, F=costs[:, None], G=violations[:, None]), particles)
        swarm.tell(infills=particles)
    return None if swarm.opt is None else design_at(option, swarm.opt[0].X)
