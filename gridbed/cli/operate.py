"""`gridbed operate`: an operator's action on a paced run."""

import time
from pathlib import Path
from typing import Annotated

from typer import Argument

_POLL_INTERVAL_S = 0.05


def operate(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder of a paced run, or of a suite.")],
    action: Annotated[str, Argument(metavar="ACTION", help="One of the actions that are listed above.")],
    words: Annotated[
        list[str] | None, Argument(metavar="[ARGUMENT]", help="The action's argument, if it takes one.")
    ] = None,
) -> None:
    """Act on a paced run while it goes on. Only the user who started it can.

    \b
    pause, resume    Hold the clock with real devices at their safe values, or release it
    stop             End the run, and keep its results
    set INPUT=VALUE  Override an input, as in: set house.power_kw=4
    release INPUT    End the override of an input
    fault TABLE      Inject a fault, as in: fault type=grid_outage duration=5min
    clear            End the injected faults
    note TEXT        Add a note to the record
    """
    from hil.operator_inbox import send_request
    from sim.results.lock import LOCK, OPERATOR_INBOX, is_being_written

    cases = [lock.parent for lock in folder.glob(f"*/{LOCK}") if is_being_written(lock.parent)]
    if len(cases) == 1 and not (folder / OPERATOR_INBOX).exists():
        folder = cases[0]
    print(send_request(folder, action, " ".join(words or ())), flush=True)
    # The next command of a script can then rely on the safe values and the results.
    while action == "stop" and is_being_written(folder):
        time.sleep(_POLL_INTERVAL_S)
