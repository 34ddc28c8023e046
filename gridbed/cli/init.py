"""`gridbed init`: the examples."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gridbed.cli.options import Force
from sim.errors import InputError
from sim.formatting import format_table


def init(
    example: Annotated[
        str | None,
        Argument(metavar="[EXAMPLE]", help="The example or map to write. Without it, all are listed."),
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write to this file, in place of EXAMPLE.toml.")
    ] = None,
    force: Force = False,
) -> None:
    """List the examples and the shipped maps, or write one out to edit."""
    from gridbed.examples import COMMAND_FOR, example_flows, examples, flow_summary
    from plant_models.schema.spelling import nearest_or_all
    from sim.registers.map_loader import shipped_map_summary, shipped_maps

    shipped = examples()
    flows = example_flows()
    if example is None:
        rows = [(name, entry.kind, entry.summary) for name, entry in shipped.items()]
        rows += [(name, "map", shipped_map_summary(name)) for name in shipped_maps()]
        rows += [(name, "flow", flow_summary(path)) for name, path in flows.items()]
        print(format_table(rows))
        print("Write one out with: gridbed init EXAMPLE. Serve a map with: gridbed hil SCENARIO --map NAME")
        return
    files = {name: entry.path for name, entry in shipped.items()} | shipped_maps() | flows
    if example not in files:
        raise InputError(f"there is no example {example}.{nearest_or_all(example, files)}")
    source = files[example]
    if source is None:
        raise InputError(f"{example} is generated. Print it with: gridbed registers SCENARIO --map {example}")
    path = out or Path()
    if path.is_dir():
        path /= source.name
    if path.exists() and not force:
        raise InputError(f"{path} exists. Give another name with --out, or --force to replace it")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(source.read_bytes())
    except OSError as error:
        from sim.results.folder import write_error

        raise write_error(path, error, "Give another with --out") from None
    if example in flows:
        print(
            f"Wrote {path}. Import it into Node-RED with node-red-contrib-modbus, "
            "then: gridbed test ems-realtime --start now --speed 1"
        )
        return
    command = COMMAND_FOR[shipped[example].kind] if example in shipped else "hil SCENARIO --map"
    print(f"Wrote {path}. Edit it, then: gridbed {command} {path} --out runs/first")
