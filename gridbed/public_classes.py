"""The public classes, gathered from their layers. `gridbed` imports this module when one is first used."""

from controllers.interface import Controller, Observation
from gridbed.analysis.attribution import Explanation
from gridbed.simulation import ControlLoop, Simulation, make_controller
from sim.engine.extensible_mpc import Mpc
from sim.engine.stop_token import RunAborted
from sim.results.comparison import Comparison
from sim.results.run import Run
from sim.scenario.scenario import Scenario

__all__ = [
    "Comparison",
    "ControlLoop",
    "Controller",
    "Explanation",
    "Mpc",
    "Observation",
    "Run",
    "RunAborted",
    "Scenario",
    "Simulation",
    "make_controller",
]
