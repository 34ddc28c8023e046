"""The reference's sections on what a command leaves behind: its exit status, its run folder and its events."""

from sim.results import folder
from sim.results.lock import OPERATOR_INBOX
from sim.results.manifest import MANIFEST

EXIT_STATUSES = {
    0: "The command succeeded.",
    1: "A comparison, a check, a fit, a sizing's target or a sweep's run failed.",
    2: "The input was invalid. Each error names the file, the key or row, and the fix.",
    3: "The command was cut short, as by Ctrl-C, a timeout or a full disk, or a safe value could not be written.",
}

RUN_FILES = {
    folder.REPORT: "The report, as one page that needs no network.",
    folder.EXPLANATION: "The page that `gridbed explain` writes.",
    folder.TIMESERIES: (
        "A row for each plant step, whose `time` is the step's start in UTC. Powers are means over the step, and "
        "states are those at its end."
    ),
    folder.KPIS: "The [KPIs](#kpis), with `null` where one is undefined.",
    folder.EVENTS: "The `time`, `kind` and `message` of each [event](#events).",
    folder.FINAL_EVENTS: "The events, if `events.csv` was open in another program when the run ended.",
    folder.META: (
        "The `format`, the `status` (`complete`, `interrupted` or `running`), the mode, the resolved scenario, "
        "versions, hashes of the inputs, and timing statistics."
    ),
    folder.INPUTS: "The input series as used, so that the run can be replayed and explained on another machine.",
    folder.FMUS: "A copy of the scenario's FMUs, if it has any.",
    folder.JOURNAL: (
        "The journal of a run over Modbus. Its table `writes` has a row for each write: the `step` and simulated "
        "`time_ns` from which it applies, `received_unix_s`, `client`, `action`, `signal` and `value`. That table "
        "also holds a real device's changed readings (`reading`) and accepted writes (`sent`). The table `actions` "
        "holds an operator's actions."
    ),
    folder.TIMING: "The lateness of each step of a paced run.",
    folder.PLANS: "Every plan and its forecasts, with `controller.store_plans`.",
    OPERATOR_INBOX: "The place at which `gridbed operate` reaches a paced run while it lasts.",
    MANIFEST: "The list of files that gridbed wrote, which alone `--force` may replace.",
}

EVENTS = {
    "clamped": "A command to a real device was limited to `min_kw` or `max_kw`.",
    "controller_back": "A client has connected after `no_controller`.",
    "device": (
        "What is read from a real device, at the start and when that changes. At the end, the rise of its energy "
        "counters beside gridbed's own sums."
    ),
    "device_write_failed": "A real device refused a write or did not answer. The write is retried at each poll.",
    "fast_client": (
        "A client that does not use `clock.ack` runs five or more cycles in each plant step, and may oscillate. "
        "Shorten `time.step`."
    ),
    "fault": "A fault began or ended.",
    "fresh": "A real device's readings came back after `stale`.",
    "grid_outage": "The MPC found the grid down, and put the devices in auto mode until it returns.",
    "hint": "The set-up probably has an error, such as a setpoint whose two words are swapped.",
    "interrupted": "The run ended before its last step.",
    "journal": "The journal could not be written, which ends the run.",
    "link": "A request of `gridbed control` failed, or the plant answers again.",
    "missed_deadline": "Steps of a paced run began late by a whole period, or by a second.",
    "missed_decision": "A controller that uses `clock.ack` did not acknowledge within the control interval.",
    "mixed_reading": "Steps were too short for `gridbed control` to read every signal within one of them.",
    "model_adapted": "The MPC changed its model of a heat source's lag or of a thermostat.",
    "no_controller": "No client has been connected for 3 s, or none ever connected.",
    "operator": "An operator acted on the run.",
    "port": "A serial port, or the PLC of `--connect`, was lost or is back.",
    "refused_write": "A write was refused, and changed nothing.",
    "resumed": "The run was continued with `--resume`.",
    "revert": "A served SunSpec control reverted, because its revert time passed without a write.",
    "safe_value": "A real device was left at `safe_kw`.",
    "safe_value_failed": "A real device could not be left at `safe_kw`.",
    "saturated": "A value did not fit its register, and was held at the register's limit.",
    "solver_fallback": "A solve failed, so the controller followed its last plan or put the devices in auto mode.",
    "stale": "A real device's readings stopped, and its last ones are held.",
    "stored_write": "A register of a map kept a write that has no effect on the plant.",
    "target_missed": "The plan cannot meet a target, such as `soc_final`.",
    "too_slow": "The machine cannot keep up with `--speed`.",
    "watchdog": "The watchdog tripped, and the devices returned to their fallbacks.",
    "work_limit": "The search of `plan` reached its work limit, so a cheaper plan may exist.",
}
"""The meaning of each kind of event. `tests/test_reference.py` checks it against the kinds that the code logs."""


def output_blocks(markdown_table):
    """Yield the sections on events, the run folder and exit statuses."""

    def table(header, descriptions):
        return markdown_table(header, [[f"`{name}`", text] for name, text in descriptions.items()])

    yield "## Events\n\nEvents appear in the terminal, the report and `events.csv`."
    yield table(["Kind", "Description"], EVENTS)
    yield "## Run folder"
    yield table(["File", "Contents"], RUN_FILES)
    yield "## Exit status"
    yield table(["Status", "Meaning"], EXIT_STATUSES)
