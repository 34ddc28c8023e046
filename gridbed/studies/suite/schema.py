"""The schema of a suite file. Each type of check declares its schema beside its code."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, PlainValidator

from gridbed.scenario_source import ScenarioRef
from gridbed.studies.suite.capabilities import Capability
from plant_models.schema.params import Params


def _validate_table_list(value: Any) -> Any:
    if not isinstance(value, list):
        raise ValueError("must be a list of tables; head each with double brackets")
    return value


def _validate_not_blank(name: str) -> str:
    if not name.strip():
        raise ValueError("must not be empty")
    return name


TableList = Annotated[list[Any], PlainValidator(_validate_table_list)]
"""An array of tables, whose items are validated later."""


class SuiteParams(Params):
    """The top-level keys of a suite file."""

    format: Literal[1] = 1
    """The version of the suite format."""
    scenario: ScenarioRef | None = None
    """The default scenario of the cases: a file, an example's name, or the scenario's tables."""
    set: dict[str, Any] = {}
    """Dotted keys to change in every case's scenario."""
    nominal: bool | None = None
    """Whether the cases run on the nominal plant. Default: as each scenario says."""
    checks: TableList = []
    """Checks that apply to every case, after its own. A case's check of the same name replaces one."""
    require_control: bool = False
    """Whether a case is an error, rather than a pass, if no command ever differed from the devices' fallbacks."""
    cases: TableList = []
    """The test cases, which run in this order."""


class SuiteCaseParams(Params):
    """A test case: a scenario, its faults and its checks."""

    name: Annotated[str, AfterValidator(_validate_not_blank)]
    """The name of the case in the results."""
    about: str = ""
    """A description of the case, shown in the report."""
    needs: list[Capability] = []
    """The capabilities that the controller must have. The case is not applicable if `--capabilities` lacks one."""
    scenario: ScenarioRef | None = None
    """The scenario: a file, an example's name, or its tables. Default: the suite's."""
    set: dict[str, Any] = {}
    """Dotted keys to change, as with `--set`."""
    nominal: bool | None = None
    """Whether the case runs on the nominal plant. Default: the suite's."""
    faults: TableList = []
    """Faults to add to the scenario's, written as in a scenario."""
    checks: TableList = []
    """The checks that the run must pass. At least one is required, here or in the suite."""
