"""The one-line diagram of a site, with the power in each feeder.

It is HTML and not one drawing, so that the feeders wrap on a narrow screen and the text keeps its size.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

from gridbed.report.kit.markup import Html, Tone, badge, join, note, tag
from plant_models.electrical.grid import NO_LIMIT_KW
from plant_models.network.buses import DC
from plant_models.network.path import MAIN_BUS
from plant_models.plant import Plant

_MAX_FEEDERS_PER_BUS = 16
"""On a bus with more, the feeders of one kind are drawn as one."""
_MAX_HOUSES_IN_DETAIL = 8
_IDLE_KW = 0.005
"""A smaller power would print as 0.00."""

# SVG for a box of 32 by 32, entered from the top.
_SYMBOLS = {
    "grid": '<path d="M3 3h26v26H3zM3 16 16 3l13 13-13 13zM3 3l26 26M29 3 3 29"/>',
    "generates": '<circle cx="16" cy="16" r="14"/><path d="M21 11.5a6.5 6.5 0 1 0 1.5 5H16"/>',
    "stores": '<path d="M16 0v8M3 8h26M10 14h12M3 20h26M10 26h12"/>',
    "consumes": '<path d="M16 0v8M5 8h22L16 28z"/>',
    "converter": '<path d="M3 3h26v26H3zM29 3 3 29M7 11q2-4 4 0t4 0M18 21h7M18 25h7"/>',
    "meter": '<circle cx="16" cy="16" r="14"/><path d="m8 11 4 11 4-9 4 9 4-11"/>',
}
_ROLE_ORDER = ("generates", "stores", "consumes")


@dataclass(frozen=True)
class _Feeder:
    """One branch from a bus: to a device, to the grid, or to another bus."""

    name: str
    kind: str
    symbol: str
    supply_kw: float | None
    """Positive towards the bus. None if it is not known yet."""
    details: list[str] = field(default_factory=list)
    flags: list[tuple[str, Tone]] = field(default_factory=list)
    is_open: bool = False
    """Whether it is disconnected."""
    far_bus: Html | None = None


def one_line_diagram(
    plant: Plant, values: Mapping[str, float], colours: Mapping[str, str], overridden: Collection[str] = ()
) -> Html:
    """Return the diagram with the signals of one plant step. `overridden` names the inputs that an operator has set."""
    return _Diagram(plant, values, colours, {name.partition(".")[0] for name in overridden}).render()


@dataclass(frozen=True)
class _Diagram:
    plant: Plant
    values: Mapping[str, float]
    colours: Mapping[str, str]
    overridden_parts: Collection[str]

    def render(self) -> Html:
        network = self.plant.network
        feeders = [self._grid_feeder()] if self.plant.grid else []
        feeders += self._device_feeders(MAIN_BUS)
        if network.params.topology == "hybrid":
            feeders.append(self._interlink_feeder())
        feeders += _aggregate_if_many([self._house_feeder(house) for house in network.houses])
        title = self._bus_title(is_dc=network.params.topology == "dc")
        if not self.plant.grid:
            title += ", off-grid"
        return join(tag("div", self._bus(title, feeders), class_="one-line"), self._balance_note())

    def _bus_title(self, is_dc: bool) -> str:
        params = self.plant.network.params
        return f"DC bus, {params.dc_voltage_v:g} V" if is_dc else f"AC bus, {params.ac_voltage_v:g} V"

    def _grid_feeder(self) -> _Feeder:
        power_kw = self.values.get("grid.power_kw")
        details = []
        if power_kw and abs(power_kw) >= _IDLE_KW:
            details.append("importing" if power_kw > 0 else "exporting")
        flags = self._flags("grid")
        for direction, sign in (("import", 1), ("export", -1)):
            limit_kw = self.values.get(f"grid.{direction}_limit_kw", NO_LIMIT_KW)
            if limit_kw < NO_LIMIT_KW:
                details.append(f"{direction} ≤ {limit_kw:.4g} kW")
                if sign * (power_kw or 0.0) > limit_kw + _IDLE_KW:
                    flags.append(("over limit", "bad"))
        is_open = self.values.get("grid.connected") == 0
        if is_open:
            flags.append(("outage", "bad"))
        return _Feeder("grid", "grid", "grid", power_kw, details, flags, is_open)

    def _device_feeders(self, bus: str) -> list[_Feeder]:
        network = self.plant.network
        feeders = []
        for name, port in network.ports.items():
            path = network.paths_by_bus[name].get(bus)
            if path is None:
                continue
            # In a hybrid network, a load may have a part on each bus.
            share = sum(branch.share for branch in path.branches)
            power_kw = self.values.get(f"{name}.power_kw")
            supply_kw = None if power_kw is None else port.sign * share * power_kw
            kind = self.plant.devices[name].kind.replace("_", " ")
            details = [] if len(network.paths_by_bus[name]) == 1 else [f"{100 * share:.0f} % of it"]
            if (soc := self.values.get(f"{name}.soc")) is not None:
                details.append(f"SOC {100 * soc:.0f} %")
            is_unplugged = self.values.get(f"{name}.plugged_in") == 0
            flags = self._flags(name)
            if is_unplugged:
                flags.append(("unplugged", "plain"))
            feeders.append(_Feeder(name, kind, port.role, supply_kw, details, flags, is_unplugged))
        return _aggregate_if_many(sorted(feeders, key=lambda feeder: _ROLE_ORDER.index(feeder.symbol)))

    def _interlink_feeder(self) -> _Feeder:
        dc_bus = self._bus(self._bus_title(is_dc=True), self._device_feeders(DC))
        power_kw = self.values.get("network.interlink_kw")
        return _Feeder("interlink", "interlink", "converter", power_kw, far_bus=dc_bus)

    def _house_feeder(self, house: str) -> _Feeder:
        import_kw = self.values.get(f"network.{house}_meter_kw")
        feeder = _Feeder(house, "house", "meter", None if import_kw is None else -import_kw)
        if len(self.plant.network.houses) > _MAX_HOUSES_IN_DETAIL:
            return feeder
        title = self._bus_title(is_dc=self.plant.network.params.topology == "dc")
        return replace(feeder, far_bus=self._bus(title, self._device_feeders(house)))

    def _flags(self, part: str) -> list[tuple[str, Tone]]:
        flags: list[tuple[str, Tone]] = []
        if part in self.plant.hardware:
            flags.append(("stale", "bad") if self.values.get(f"{part}.stale") else ("real", "plain"))
        if part in self.overridden_parts:
            flags.append(("override", "warn"))
        return flags

    def _bus(self, title: str, feeders: Iterable[_Feeder]) -> Html:
        heading = tag("div", title, class_="bus-title")
        return join(heading, tag("div", *map(self._feeder, feeders), class_="bus"))

    def _feeder(self, feeder: _Feeder) -> Html:
        supply_kw = feeder.supply_kw
        flow = "idle"
        if supply_kw is not None and abs(supply_kw) >= _IDLE_KW:
            flow = "supplying" if supply_kw > 0 else "drawing"
        power = "–" if supply_kw is None else _format_kw(abs(supply_kw))
        line = tag("div", tag("b", power), class_="line", role="img", aria_label=f"{flow}, {power}")
        symbol = tag("svg", Html(_SYMBOLS[feeder.symbol]), viewBox="0 0 32 32", aria_hidden="true")
        kind = [feeder.kind] if feeder.kind != feeder.name else []
        label = tag(
            "div",
            tag("b", feeder.name),
            *(tag("span", detail) for detail in (*kind, *feeder.details)),
            *(badge(text, tone) for text, tone in feeder.flags),
            class_="label",
        )
        classes = ["feeder", flow]
        if feeder.is_open:
            classes.append("open")
        if feeder.far_bus:
            classes.append("tie")
        colour = self.colours.get(feeder.name)
        return tag(
            "div",
            line,
            tag("div", symbol, label, class_="device"),
            feeder.far_bus,
            class_=" ".join(classes),
            style=colour and f"--colour: {colour}",
            data_feeder=feeder.name,
        )

    def _balance_note(self) -> Html:
        if "network.loss_kw" not in self.values:
            return Html()
        text = f"Arrows show which way the power flows. Losses are {_format_kw(self.values['network.loss_kw'])}. "
        imbalances = [
            badge(f"{_format_kw(power_kw)} {label}", "bad")
            for label in ("unserved", "spilled")
            if (power_kw := self.values[f"network.{label}_kw"]) >= _IDLE_KW
        ]
        return note(text, *imbalances)


def _aggregate_if_many(feeders: list[_Feeder]) -> list[_Feeder]:
    """Return the feeders or, if they would crowd their bus, one for each kind with the sum of their powers."""
    if len(feeders) <= _MAX_FEEDERS_PER_BUS:
        return feeders
    by_kind = defaultdict(list)
    for feeder in feeders:
        by_kind[feeder.kind].append(feeder)
    return [_sum_of(group) if len(group) > 1 else group[0] for group in by_kind.values()]


def _sum_of(feeders: list[_Feeder]) -> _Feeder:
    first = feeders[0]
    name = f"{len(feeders):,} × {first.kind}"
    supply_kw = None if first.supply_kw is None else sum(feeder.supply_kw or 0.0 for feeder in feeders)
    flags = list(dict.fromkeys(flag for feeder in feeders for flag in feeder.flags))
    return _Feeder(name, name, first.symbol, supply_kw, flags=flags)


def _format_kw(power_kw: float) -> str:
    return f"{power_kw:.2f} kW" if power_kw < 100 else f"{power_kw:,.0f} kW"
