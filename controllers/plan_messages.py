"""Encodes plans as event messages, so that they reach the run's recorder from any process, as events do."""

import json
from base64 import b64decode, b64encode
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from plant_models.series import Array

PLAN_EVENT = "plan"
"""The kind of event that carries a plan. It is not shown or stored with the other events."""
_DTYPE = np.dtype("<f4")


def encode_plan(decision: int, columns: Mapping[str, Array]) -> str:
    """Return the message for a decision's plan, whose columns have a value for each step."""
    values = np.array(list(columns.values()), dtype=_DTYPE)
    return json.dumps([decision, list(columns), b64encode(values.tobytes()).decode()])


def decode_plan(message: str) -> tuple[int, dict[str, NDArray[np.float32]]]:
    """Return the decision and the columns in a message of `encode_plan`."""
    decision, names, encoded = json.loads(message)
    values = np.frombuffer(b64decode(encoded), dtype=_DTYPE).reshape(len(names), -1)
    return decision, dict(zip(names, values, strict=True))
