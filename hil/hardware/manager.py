"""Connects the real devices of a paced run to the plant's loop. Nothing here blocks once the clock runs."""

import time
from dataclasses import replace
from typing import Self

from hil.hardware.driver import UNSUPPORTED_DEVICE
from hil.hardware.plausibility import PlausibilityCheck
from hil.hardware.polling import UNMAPPED_ADDRESS, HardwareDevice, Poller, group_by_endpoint
from hil.hardware.readings import OUT_OF_RANGE
from hil.hardware.setpoints import is_in_auto_mode, requested_power_kw
from plant_models.plant import Plant
from plant_models.schema.params import format_duration
from sim.engine.link import Link
from sim.engine.recorder import Action, JournalEntry, Recorder
from sim.engine.stop_token import RunAborted, StopToken
from sim.errors import Diagnostic, InputError
from sim.registers.signals import COUNTERS
from sim.scenario.hardware import paced_run_warnings
from sim.scenario.scenario import Scenario

# What to add when a device gives no readings at the start, by the code of its last error.
_DEFAULT_ADVICE = "Check the wiring, connect and unit, or lengthen start_timeout"
_ADVICE = {
    UNMAPPED_ADDRESS: "Check the map's address, addressing and table; the address here is 0-based",
    # These errors already say what to check.
    OUT_OF_RANGE: "",
    UNSUPPORTED_DEVICE: "",
}


class HardwareManager:
    """Polls a scenario's real devices from entering its context to leaving it.

    On leaving, every device that may be written has its safe value, or `RunAborted` is raised.
    """

    def __init__(self, scenario: Scenario, recorder: Recorder, speed: float, stop: StopToken) -> None:
        self._scenario = scenario
        self._recorder = recorder
        self._speed = speed
        self._stop = stop
        self._pollers = [
            Poller(endpoint, specs, scenario.plant, recorder, on_failure=stop.request)
            for endpoint, specs in group_by_endpoint(scenario.hardware).items()
        ]
        self._devices = [device for poller in self._pollers for device in poller.devices]
        self._writable = [device for device in self._devices if device.command]
        if speed != 1 and self._writable:
            raise InputError(
                f"outside.{self._writable[0].name} allows writes, and a real device cannot keep speed {speed:g}. "
                "Run at --speed 1, or set allow_writes = false"
            )
        self._plausibility = {
            device.name: PlausibilityCheck(device.name, scenario.plant, scenario.timeline.step_s)
            for device in self._devices
        }
        self._applied_readings: dict[str, float] = {}
        """What the link has been given so far, by signal. Only changes are applied and journalled."""
        self._clamped: set[str] = set()
        self._first_step: int | None = None
        self._is_closed = False

    def __enter__(self) -> Self:
        for poller in self._pollers:
            poller.start()
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self.close()
        failures = [device.safe_value_error for device in self._devices if device.safe_value_error]
        if not failures:
            return
        if error is None:
            raise RunAborted(". ".join(failures))
        if isinstance(error, RunAborted):
            raise RunAborted(". ".join([str(error), *failures])) from None
        error.add_note("\n".join(failures))

    def wait_for_readings(self) -> Scenario:
        """Wait for every device's first readings, and return the scenario with the SOCs that they report.

        Raise `InputError` for a device that gives none within its `start_timeout`.
        """
        started_at = time.monotonic()
        while waiting := [device for device in self._devices if not device.readings.is_ready]:
            self._stop.check()
            waited_s = time.monotonic() - started_at
            timed_out = [device for device in waiting if waited_s > device.params.start_timeout]
            if timed_out:
                raise InputError(*map(self._start_timeout_message, timed_out))
            time.sleep(0.005)

        for device in self._devices:
            access = f"{device.command} is written" if device.command else "read-only"
            self._recorder.log("device", f"{device.label} ({access}): {device.driver.description}")
            for hint in device.driver.hints:
                self._recorder.log("hint", f"{device.name}: {hint}")
        if self._speed != 1:
            message = f"real devices keep real time, while the plant runs at speed {self._speed:g}"
            self._recorder.log("hint", message)

        provenance = self._scenario.provenance
        return replace(
            self._scenario,
            plant=self._plant_with_measured_soc(),
            provenance=replace(provenance, warnings=paced_run_warnings(provenance.warnings)),
        )

    def exchange(self, step: int, link: Link) -> None:
        """Pass the devices' readings to the link, and set the powers that the pollers will send."""
        if self._first_step is None:
            self._first_step = step
            self.resume()
        for device in self._devices:
            self._apply_readings(device, step, link)
        if self._writable:
            self._update_targets(step, link)

    def pause(self) -> list[str]:
        """Write the safe values, which hold until the next `exchange`. Return a message for each that failed."""
        if self._first_step is not None:
            for device in self._devices:
                device.readings.hold_clock()
        for device in self._writable:
            device.target_kw = device.params.safe_kw
        for poller in self._pollers:
            poller.request_safe_values()
        for poller in self._pollers:
            poller.wait_for_safe_values()
        return [device.safe_value_error for device in self._writable if device.safe_value_error]

    def resume(self) -> None:
        """Discard what was measured while the clock was held."""
        for device in self._devices:
            device.readings.start_clock()

    def close(self) -> None:
        """Stop polling, and return once the safe values are written, or have failed."""
        for poller in self._pollers:
            poller.request_stop()
        for poller in self._pollers:
            poller.join()
        if self._is_closed:
            return
        self._is_closed = True
        if self._first_step is not None and self._recorder.steps > self._first_step:
            for device in self._devices:
                self._log_energy_comparison(device)

    def _start_timeout_message(self, device: HardwareDevice) -> str:
        error = device.readings.last_error or Diagnostic("no answer yet")
        timeout = format_duration(device.params.start_timeout)
        message = f"{self._scenario.name}: outside.{device.name} gave no readings within {timeout}: {error}"
        advice = _ADVICE.get(error.code, _DEFAULT_ADVICE)
        return f"{message}. {advice}" if advice else message

    def _plant_with_measured_soc(self) -> Plant:
        plant = self._scenario.plant
        models = dict(plant.devices)
        for device in self._devices:
            soc = device.readings.latest("soc")
            if soc is not None:
                model = models[device.name]
                params = model.params.model_copy(update={"soc_initial": min(soc, 1.0)})
                models[device.name] = type(model)(params)
        return Plant(models, plant.network.params, plant.grid, plant.hardware)

    def _is_stale(self, device: HardwareDevice) -> bool:
        return bool(self._applied_readings.get(f"{device.name}.stale"))

    def _apply_readings(self, device: HardwareDevice, step: int, link: Link) -> None:
        name = device.name
        readings = device.readings.next_step(self._recorder.timeline.step_s / 3600)
        if f"{name}.available_kw" in self._scenario.plant.signals:
            readings.setdefault("available_kw", readings["power_kw"])

        is_stale = bool(readings["stale"])
        was_stale = self._is_stale(device)
        if is_stale and not was_stale:
            cause = device.readings.last_error or "it answers too slowly"
            self._recorder.log("stale", f"{name}: {cause}. Its last readings are held, and marked")
        elif was_stale and not is_stale:
            self._recorder.log("fresh", f"{name}: its readings are back")
        for hint in self._plausibility[name].check(readings["power_kw"], device.target_kw, is_stale):
            self._recorder.log("hint", hint)

        signals = {f"{name}.{quantity}": value for quantity, value in readings.items()}
        changes = {key: value for key, value in signals.items() if value != self._applied_readings.get(key)}
        if changes:
            self._applied_readings |= changes
            link.apply(Action.MEASUREMENT, changes)
            self._recorder.add_journal_entry(
                JournalEntry(step, time.time(), device.label, Action.MEASUREMENT, changes)
            )

    def _update_targets(self, step: int, link: Link) -> None:
        # All from the same step, so that a battery's power and the grid's add up to the site's demand.
        if step == 0:
            signals = link.readings()
        else:
            signals = dict(zip(self._recorder.names, self._recorder.table[:, step - 1].tolist(), strict=True))
        signals = signals | link.active_commands()

        any_stale = any(map(self._is_stale, self._devices))
        auto_batteries = [device.name for device in self._writable if is_in_auto_mode(device.name, signals)]
        for device in self._writable:
            # Auto mode depends on every device's readings, and needs a finished step.
            is_auto = device.name in auto_batteries
            if self._is_stale(device) or (is_auto and any_stale):
                device.target_kw = device.params.safe_kw
            elif step > 0 or not is_auto:
                power_kw = requested_power_kw(device.name, self._scenario.plant, signals, auto_batteries)
                device.target_kw = self._clamp(device, power_kw)

    def _clamp(self, device: HardwareDevice, power_kw: float) -> float:
        """Return a power within the device's limits, and log an event when clamping begins."""
        min_kw, max_kw = device.params.limits_kw
        clamped_kw = min(max(power_kw, min_kw), max_kw)
        # The tolerance allows for a command that has been rounded to float32.
        if abs(clamped_kw - power_kw) <= 1e-6 * abs(power_kw):
            self._clamped.discard(device.name)
        elif device.name not in self._clamped:
            self._clamped.add(device.name)
            self._recorder.log(
                "clamped",
                f"{device.name}.{device.command} = {power_kw:g} lies outside {min_kw:g} to {max_kw:g}; "
                f"{clamped_kw:g} is written",
            )
        return clamped_kw

    def _log_energy_comparison(self, device: HardwareDevice) -> None:
        """Log the device's energy counters beside its integrated power, where a wrong sign or scale shows."""
        recorder = self._recorder
        counted_kwh = device.readings.counted_kwh
        row = recorder.names.index(f"{device.name}.power_kw")
        step_kwh = recorder.table[row, self._first_step : recorder.steps] * recorder.timeline.step_s / 3600
        for counter, direction in zip(COUNTERS, (1, -1), strict=True):
            if counter in counted_kwh:
                integrated_kwh = (direction * step_kwh).clip(0).sum() + 0.0
                recorder.log(
                    "device",
                    f"{device.name}.{counter} rose by {counted_kwh[counter]:.6g} kWh on the device; "
                    f"its power readings add up to {integrated_kwh:.6g} kWh",
                )
