"""Controllers for `ems-realtime`: correct ones of different designs, and variants with one flaw each."""

from collections import deque

BATTERY_KW = 5


def clip(value, low, high):
    return min(max(value, low), high)


class FeedForward:
    """Derives the load from the measured powers, and stops the battery while the meter's reading is frozen."""

    cycle_s = 1
    meter_timeout_s = 10

    def __init__(self):
        self.meter_kw = None
        self.frozen_s = 0
        self.setpoint_kw = 0
        self.is_full = False

    def decide(self, observation):
        if (observation.decision - 1) % self.cycle_s:
            return {}
        signals = observation.signals
        self.frozen_s = self.frozen_s + self.cycle_s if signals["grid.power_kw"] == self.meter_kw else 0
        self.meter_kw = signals["grid.power_kw"]
        if self.frozen_s >= self.meter_timeout_s:
            self.setpoint_kw = 0
            return self.fail_safe()
        return self.commands(signals)

    def fail_safe(self):
        return {"battery.setpoint_kw": 0, "roof.limit_kw": 0, "car.setpoint_kw": 0}

    def commands(self, signals):
        load_kw = signals["grid.power_kw"] + signals["roof.power_kw"] + signals["battery.power_kw"]
        self.is_full = signals["battery.soc"] >= (0.89 if self.is_full else 0.899)
        self.setpoint_kw = clip(self.request_kw(signals), *self.battery_range_kw(signals))
        max_charge_kw = 0 if self.is_full else BATTERY_KW
        headroom_kw = self.import_limit_kw(signals) - 0.05 - signals["grid.power_kw"]
        return {
            "battery.setpoint_kw": self.setpoint_kw,
            "roof.limit_kw": load_kw + max_charge_kw + self.export_limit_kw(signals),
            "car.setpoint_kw": max(signals["car.power_kw"] + headroom_kw, 0),
        }

    def request_kw(self, signals):
        return signals["battery.power_kw"] + signals["grid.power_kw"]

    def battery_range_kw(self, signals):
        return 0 if self.is_full else -BATTERY_KW, BATTERY_KW if signals["battery.soc"] > 0.101 else 0

    def import_limit_kw(self, signals):
        return signals["grid.import_limit_kw"]

    def export_limit_kw(self, signals):
        return signals["grid.export_limit_kw"]


class Integral(FeedForward):
    gain = 0.2

    def request_kw(self, signals):
        return self.setpoint_kw + self.gain * signals["grid.power_kw"]


class FiveSecondCycle(Integral):
    cycle_s = 5
    gain = 0.8
    meter_timeout_s = 30


class AutoMode(FeedForward):
    """Leaves the battery to its own control loop, as a SunSpec EMS does."""

    def commands(self, signals):
        return super().commands(signals) | {"battery.mode": 1}


class Oscillating(Integral):
    gain = 1.0


class Underdamped(Integral):
    gain = 0.4


class Slow(Integral):
    gain = 0.04


class Late(FeedForward):
    def __init__(self):
        super().__init__()
        self.requests_kw = deque([0] * 20)

    def request_kw(self, signals):
        self.requests_kw.append(super().request_kw(signals))
        return self.requests_kw.popleft()


class WrongSign(Integral):
    gain = -0.2


class DeafToTheImportLimit(FeedForward):
    def import_limit_kw(self, signals):
        return 17


class NeverRestoresTheCar(FeedForward):
    lowest_limit_kw = 17

    def import_limit_kw(self, signals):
        self.lowest_limit_kw = min(self.lowest_limit_kw, signals["grid.import_limit_kw"])
        return self.lowest_limit_kw


class DeafToTheExportLimit(FeedForward):
    def export_limit_kw(self, signals):
        return 10


class CurtailsInsteadOfStoring(FeedForward):
    def commands(self, signals):
        return super().commands(signals) | {"roof.limit_kw": signals["house.power_kw"]}


class WindsUp(Integral):
    def battery_range_kw(self, signals):
        return -1000, 1000

    def export_limit_kw(self, signals):
        return 10


class NoFailSafe(Integral):
    meter_timeout_s = 1000


class HoldsItsLastSetpoint(FeedForward):
    meter_timeout_s = 1

    def fail_safe(self):
        return {}


class NeverLeavesFailSafe(FeedForward):
    def fail_safe(self):
        self.commands = lambda signals: {}
        return super().fail_safe()


class Idle:
    def decide(self, observation):
        return {"battery.setpoint_kw": 0}
