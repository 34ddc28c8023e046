"""Checks an installed wheel from inside a project whose own modules have the names of gridbed's packages.

`.ci/run` runs this with the Python of a fresh environment that holds only the wheel and its dependencies.
"""

import subprocess
import sys
import tempfile
from importlib.metadata import files
from pathlib import Path

PROJECT = {
    "sim.py": "OWNER = 'user'\n",
    "hil.py": "OWNER = 'user'\n",
    "plant_models/__init__.py": "OWNER = 'user'\n",
    "controllers/__init__.py": "OWNER = 'user'\n",
    "controllers/constant.py": """
class Constant:
    def decide(self, observation):
        return {"battery.mode": 0, "battery.setpoint_kw": -1.0}
""",
    "study.py": """
import controllers, hil, plant_models, sim
import gridbed
import gridbed.cosim
from controllers.constant import Constant

scenario = gridbed.load("townhouse", {"time.duration": "2h"})
run = gridbed.run(scenario, Constant(), out="python")
assert isinstance(run, gridbed.Run) and run.status == "complete"
assert (run.timeseries["battery.setpoint_kw"] == -1).all()
assert {module.OWNER for module in (controllers, hil, plant_models, sim)} == {"user"}
""",
}


def main():
    top_level = {path.parts[0] for path in files("gridbed")}
    others = {name for name in top_level if name not in ("gridbed", "..") and not name.endswith(".dist-info")}
    assert not others, f"the wheel also installs {others}"
    assert "gridbed/py.typed" in {path.as_posix() for path in files("gridbed")}

    with tempfile.TemporaryDirectory() as folder:
        for name, text in PROJECT.items():
            (Path(folder) / name).parent.mkdir(exist_ok=True)
            (Path(folder) / name).write_text(text, encoding="utf-8")

        def python(arguments):
            subprocess.run([sys.executable, *arguments.split()], cwd=folder, check=True)

        python("study.py")
        python(
            "-m gridbed hil townhouse --set time.duration=2h --lockstep --emulate --port 0"
            " --controller controllers/constant.py:Constant --out modbus"
        )
        python("-m gridbed compare python modbus --tolerance *=0")
        python("-m gridbed demo")
        assert (Path(folder) / "gridbed-demo" / "report.html").stat().st_size


if __name__ == "__main__":
    main()
