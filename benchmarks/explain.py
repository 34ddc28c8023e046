"""What ten times the devices cost `gridbed explain`, against the release.

    python -m benchmarks.explain [--release DIR] [--only VERSION] [CASE...]

Each case is a day of a small site, and of one with ten times its devices. Each version of gridbed makes both runs and
explains them. Time is the CPU time of the `explain` process. The net ratio leaves out the start-up, which is the time
to explain an hour of one house. The script fails if the present code's whole time grows more than 12 times.
"""

import argparse
import sys
import tempfile
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from benchmarks.commands import add_release_option, checkouts, run_gridbed
from benchmarks.houses import COMMUNITY, MAX_GROWTH, community

Document = dict[str, Any]

USER_CONTROLLER = '''
class NightCharging:
    """Charges every battery in the first hours, and then leaves them in auto mode."""

    def decide(self, observation):
        batteries = [name.removesuffix(".soc") for name in observation.signals if name.endswith(".soc")]
        command = {"mode": 0, "setpoint_kw": -0.5} if observation.decision <= 16 else {"mode": 1}
        return {f"{name}.{key}": value for name in batteries for key, value in command.items()}
'''


def _example(name: str) -> Document:
    return tomllib.loads(COMMUNITY.with_name(f"{name}.toml").read_text(encoding="utf-8"))


def mixed_site(copies: int) -> Document:
    """Return the townhouse under the MPC, with copies of its load, PV, battery, building and heater, and of a car."""
    document = _example("townhouse")
    document["time"] |= {"start": "2024-04-05", "step": "15min"}
    for key in ("import_limit_kw", "export_limit_kw"):
        document["grid"][key] *= copies
    templates = document["devices"] | {"car": _example("ev-home")["devices"]["car"]}
    document["devices"] = {}
    for index in range(copies):
        devices = {name: dict(table) for name, table in templates.items()}
        # Equal copies would give the LP many equal optima.
        scale = 1 + 0.4 * index / copies
        devices["roof"]["peak_kw"] *= scale
        devices["battery"]["capacity_kwh"] *= scale
        devices["car"]["capacity_kwh"] *= scale
        devices["building"]["c_mass_kwh_per_k"] *= scale
        devices["heater"]["heats"] = f"building{index}"
        document["devices"] |= {f"{name}{index}": table for name, table in devices.items()}
    return document


class Case(NamedTuple):
    """A site, given the factor on its size, and the options of the command that runs it."""

    site: Callable[[int], Document]
    run_options: tuple[str, ...] = ()


CASES = {
    "community": Case(lambda factor: community(5 * factor, "mpc", days=1)),
    "mixed": Case(mixed_site),
    "outside": Case(
        lambda factor: community(2 * factor, "mpc", days=1), ("--controller", "night.py:NightCharging")
    ),
}
"""`outside` has a user's controller, which `explain` is not given, and so plays back."""


def explain_cpu_s(checkout: Path, site: Document, run_options: tuple[str, ...] = ()) -> float:
    """Run a site, and return the CPU time that it takes to explain that run."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "site.toml").write_text(tomli_w.dumps(site), encoding="utf-8")
        (folder / "night.py").write_text(USER_CONTROLLER, encoding="utf-8")
        run_gridbed(checkout, folder, "run", "site.toml", *run_options, "--out", "run")
        return run_gridbed(checkout, folder, "explain", "run").cpu_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_release_option(parser)
    parser.add_argument("--only", choices=("release", "present"), help="measure one version")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    options = parser.parse_args()
    if unknown := set(options.cases) - CASES.keys():
        parser.error(f"unknown case: {', '.join(unknown)}")

    too_steep = []
    print("code     case         devices  small s  large s  ratio  start-up s  net ratio")
    for version, checkout in checkouts(options.release).items():
        if options.only not in (None, version):
            continue
        start_up_s = explain_cpu_s(checkout, community(1, "rule", days=1 / 24))
        for name in options.cases or CASES:
            case = CASES[name]
            sites = [case.site(1), case.site(10)]
            small_s, large_s = (explain_cpu_s(checkout, site, case.run_options) for site in sites)
            devices = ", ".join(str(len(site["devices"])) for site in sites)
            net_ratio = (large_s - start_up_s) / (small_s - start_up_s)
            print(
                f"{version:<9}{name:<11}{devices:>9}{small_s:>9.1f}{large_s:>9.1f}{large_s / small_s:>7.1f}"
                f"{start_up_s:>12.1f}{net_ratio:>11.1f}",
                flush=True,
            )
            if version == "present" and large_s > MAX_GROWTH * small_s:
                too_steep.append(name)
    if too_steep:
        sys.exit(f"these grow more than {MAX_GROWTH} times: {', '.join(too_steep)}")


if __name__ == "__main__":
    main()
