"""A run as self-contained data for a worker, and a store that keeps many such jobs on disk."""

import hashlib
import json
import os
import pickle
import tempfile
from dataclasses import dataclass, replace
from typing import Any, Self

import gridbed
from gridbed.studies.controller_code import ControllerCode
from gridbed.studies.schema import RunParams
from plant_models.series import Series
from sim.engine.stop_token import RunAborted
from sim.scenario import profiles
from sim.scenario.inputs import Inputs
from sim.scenario.loader import restore_scenario
from sim.scenario.scenario import Scenario

DIGEST_LENGTH = 32


@dataclass(frozen=True, eq=False)
class Job:
    """A resolved scenario with its input series. It refers to no file, so workers need no shared disk."""

    tables: dict[str, Any]
    inputs: Inputs
    run_params: RunParams
    controller: ControllerCode | None = None
    """A user's controller, which replaces the scenario's."""

    @classmethod
    def from_scenario(
        cls, scenario: Scenario, run_params: RunParams | None = None, controller: ControllerCode | None = None
    ) -> Self:
        """Return the job that runs a scenario, by default offline."""
        run_params = run_params or RunParams()
        if run_params.mode != "paced":
            # The speed has no effect here, so it must not change the digest.
            run_params = run_params.model_copy(update={"speed": None})
        return cls(scenario.resolved(), scenario.inputs, run_params, controller)

    def scenario(self) -> Scenario:
        """Rebuild the scenario."""
        return restore_scenario(self.tables, "sweep", self.inputs, profiles.Provenance())


class JobStore:
    """Holds jobs in an unnamed temporary file, which the system frees however the process ends.

    A series or an FMU that several jobs share is stored once.
    """

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._offsets: dict[str, int] = {}

    def put(self, job: Job) -> str:
        """Store a job, and return a digest of everything that determines its result.

        A sweep folder names its finished runs by this digest, so changing it makes sweeps start over.
        """
        series_digests = {}
        for group, series_by_name in job.inputs.series_groups().items():
            series_digests[group] = {
                name: self._put_series(series) for name, series in series_by_name.items()
            }
        fmus = job.inputs.fmus
        fmu_digests = {file: self._store(archive, archive) for file, archive in fmus.archives.items()}
        # The arguments count only for a run that has the user's controller, and are then in its digest.
        run_params = job.run_params.model_dump(exclude={"controller_args"})
        identity = [gridbed.__version__, job.tables, series_digests, run_params]
        if job.controller:
            identity.append(job.controller.digest())
        if fmu_digests:
            identity.append(fmu_digests)
        without_data = replace(job, inputs=Inputs(fmus=replace(fmus, archives={})))
        return self._store(json.dumps(identity).encode(), (without_data, series_digests, fmu_digests))

    def get(self, digest: str) -> Job:
        """Return the job that `put` stored under this digest."""
        job, series_digests, fmu_digests = self._load(digest)
        groups = {}
        for group, digests in series_digests.items():
            groups[group] = {name: self._load(series_digest) for name, series_digest in digests.items()}
        archives = {file: self._load(fmu_digest) for file, fmu_digest in fmu_digests.items()}
        return replace(job, inputs=Inputs(**groups, fmus=replace(job.inputs.fmus, archives=archives)))

    def _put_series(self, series: Series) -> str:
        return self._store(series.edges.tobytes() + series.values.tobytes(), series)

    def _store(self, identity: bytes, content: Any) -> str:
        digest = hashlib.sha256(identity).hexdigest()[:DIGEST_LENGTH]
        if digest not in self._offsets:
            try:
                self._offsets[digest] = self._file.seek(0, os.SEEK_END)
                pickle.dump(content, self._file)
                self._file.flush()
            except OSError as error:
                folder = tempfile.gettempdir()
                raise RunAborted(f"{folder} cannot hold the runs' inputs ({error}). Set TMPDIR") from None
        return digest

    def _load(self, digest: str) -> Any:
        self._file.seek(self._offsets[digest])
        return pickle.load(self._file)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()
