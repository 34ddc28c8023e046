"""The table of the plans that a run's controller made."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from controllers.plan_messages import decode_plan
from controllers.timeline import Timeline


def plans_table(messages: Iterable[str], timeline: Timeline) -> pd.DataFrame | None:
    """Return the recorded plans as `Run.plans`, or None if there are none."""
    plans = dict(map(decode_plan, messages))
    if not plans:
        return None
    first = next(iter(plans.values()))
    length = len(next(iter(first.values())))
    decided_ns = timeline.start_ns + timeline.interval_ns * np.repeat(np.array(list(plans)) - 1, length)
    time_ns = decided_ns + timeline.interval_ns * np.tile(np.arange(length), len(plans))
    times = {
        "decision_time": pd.to_datetime(decided_ns, unit="ns", utc=True),
        "time": pd.to_datetime(time_ns, unit="ns", utc=True),
    }
    columns = {name: np.concatenate([plan[name] for plan in plans.values()]) for name in first}
    return pd.DataFrame({**times, **columns})
