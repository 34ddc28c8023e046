"""Flows in a real Node-RED, which has no editor, no HTTP server, no telemetry and no downloads."""

import json
import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

SETTINGS = {
    "uiHost": "127.0.0.1",
    "httpAdminRoot": False,
    "httpNodeRoot": False,
    "disableEditor": True,
    "telemetry": {"enabled": False, "updateNotification": False},
    "functionExternalModules": False,
    "externalModules": {
        "autoInstall": False,
        "palette": {"allowInstall": False, "allowUpload": False, "allowUpdate": False},
        "modules": {"allowInstall": False},
    },
    "credentialSecret": False,
}


def find_node_red():
    """Return the `node_modules` in the folder that GRIDBED_NODE_RED names. Skip the test if it names none."""
    named = os.environ.get("GRIDBED_NODE_RED")
    if not named:
        pytest.skip("no Node-RED: set GRIDBED_NODE_RED to a folder in which it is installed, as .ci/run does")
    modules = Path(named).resolve() / "node_modules"
    if not (modules / "node-red" / "red.js").is_file():
        pytest.fail(f"GRIDBED_NODE_RED names {named}, which holds no node_modules/node-red")
    return modules


def adapted_nodes(path, port, speed):
    """Return a flow's nodes, connected to a loopback port, and with their timers accelerated like the plant."""
    nodes = json.loads(path.read_text(encoding="utf-8"))
    for node in nodes:
        if node["type"] == "inject":
            node["repeat"] = str(float(node["repeat"]) / speed)
        elif node["type"] == "modbus-client":
            node["tcpPort"] = str(port)
            node["reconnectTimeout"] = str(round(int(node["reconnectTimeout"]) / speed))
    return nodes


@contextmanager
def running_flows(modules, ports, folder, speed):
    """Run flows in one Node-RED, and yield the path of its log. `ports` gives each flow's file its plant's port."""
    nodes = [node for path, port in ports.items() for node in adapted_nodes(path, port, speed)]
    folder.mkdir(parents=True)
    (folder / "flows.json").write_text(json.dumps(nodes), encoding="utf-8")
    settings = SETTINGS | {"flowFile": "flows.json", "nodesDir": [str(modules / "node-red-contrib-modbus")]}
    (folder / "settings.js").write_text(f"module.exports = {json.dumps(settings)};", encoding="utf-8")

    command = ["node", modules / "node-red" / "red.js", "--no-telemetry", "--userDir", folder]
    log_path = folder / "node-red.log"
    with (
        log_path.open("w", encoding="utf-8") as log,
        subprocess.Popen(command, stdout=log, stderr=log) as process,
    ):
        try:
            yield log_path
        finally:
            process.kill()
