"""A scenario as a Gymnasium environment, and a trained policy as a controller.

Importing it registers `gridbed/Microgrid-v0`.
"""

try:
    import gymnasium
except ModuleNotFoundError as error:
    if error.name != "gymnasium":
        raise
    raise ModuleNotFoundError(
        'gridbed.gym needs Gymnasium. In your clone of gridbed, run: pip install ".[gym]"', name=error.name
    ) from None

from gridbed.gym.environment import MicrogridEnv
from gridbed.gym.policy import PolicyController

__all__ = ["MicrogridEnv", "PolicyController"]

gymnasium.register("gridbed/Microgrid-v0", entry_point="gridbed.gym:MicrogridEnv")
