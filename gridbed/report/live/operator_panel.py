"""The live page's controls for an operator, and its list of what an operator has changed."""

from collections.abc import Mapping
from typing import Any

from gridbed.report.kit.markup import Html, code, join, note, tag
from sim.faults.schema import FAULT_TYPES, FaultParams
from sim.scenario.operator_actions import Verb

_PLACEHOLDERS = {"duration": "until cleared", "delay": "such as 5s", "time_constant": "such as 30s"}


def operator_controls() -> Html:
    """Return the buttons and forms, which the page's script enables while there is a run to operate."""
    clock = tag(
        "div", _button("Pause", Verb.PAUSE), _button("Resume", Verb.RESUME), _button("Stop", Verb.STOP)
    )
    override = _form(
        Verb.SET,
        "Set",
        _field("Input", tag("select", name="input")),
        _field("Value", _input(name="value", type="number", step="any", required=True)),
    )
    fault_types = tag("select", *(tag("option", name) for name in FAULT_TYPES), name="type")
    fault = _form(Verb.FAULT, "Inject", _field("Fault", fault_types), *_fault_fields())
    add_note = _form(Verb.NOTE, "Add note", _field("Note", _input(name="text", required=True)))
    return join(
        note(
            "These work while a paced run is in progress. Each action is recorded, and marked on the plots."
        ),
        tag("fieldset", clock, override, fault, add_note, id="controls", disabled=True),
        tag("p", id="outcome", role="status"),
        tag("datalist", id="device-names"),
        tag("datalist", id="signal-names"),
    )


def interventions(status: Mapping[str, Any] | None, has_buttons: bool) -> Html:
    """Return the overrides and injected faults that are in force, from an `OperatorConsole.status`."""
    if not status:
        return Html()
    lines = []
    for name, value in status["overrides"].items():
        release = _button("Release", Verb.RELEASE, name) if has_buttons else None
        lines.append(tag("li", code(name), f" is overridden with {value:.10g} ", release))
    if status["faults"]:
        clear = _button("Clear", Verb.CLEAR) if has_buttons else None
        lines.append(tag("li", f"Injected: {'; '.join(status['faults'])} ", clear))
    return tag("ul", *lines, class_="interventions") if lines else Html()


def _fault_fields() -> list[Html]:
    """Return a field for each key of any fault, which the script shows for the types that have it."""
    types_by_key: dict[str, list[str]] = {}
    for name, schema in FAULT_TYPES.items():
        for key in schema.model_fields:
            if key not in FaultParams.model_fields:
                types_by_key.setdefault(key, []).append(name)
    types_by_key["duration"] = list(FAULT_TYPES)
    fields = []
    for key, types in types_by_key.items():
        suggestions = f"{key}-names" if key in ("device", "signal") else None
        field = _input(name=key, list=suggestions, placeholder=_PLACEHOLDERS.get(key))
        fields.append(_field(key.replace("_", " ").capitalize(), field, data_types=" ".join(types)))
    return fields


def _button(text: str, verb: Verb, argument: str = "") -> Html:
    return tag("button", text, type="button", data_action=verb, data_argument=argument)


def _form(verb: Verb, submit_text: str, *fields: Html) -> Html:
    return tag("form", *fields, tag("button", submit_text), data_action=verb, autocomplete="off")


def _field(label: str, control: Html, **attributes: str) -> Html:
    return tag("label", tag("span", label), control, **attributes)


def _input(**attributes: str | bool | None) -> Html:
    return Html(tag("input", **attributes).removesuffix("</input>"))
