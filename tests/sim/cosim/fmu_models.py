"""The equations of the FMUs that the tests build with pythonfmu. They use SI units, as a Modelica model would."""

import math
import os
import time


class Room:
    """One heat capacity that loses heat to outdoors, and can be told to fail at `fail_time`."""

    def declare(self, real):
        self.T = 293.15
        self.Q = 0.0
        self.T_out = 273.15
        self.P = 0.0
        self.clock = 0.0
        self.pid = float(os.getpid())
        self.C = 3.6e6
        self.UA = 100.0
        self.failure = 0.0
        self.fail_time = 1e30
        for name in ("T", "P", "clock", "pid"):
            real(name, "output")
        for name in ("Q", "T_out"):
            real(name, "input")
        for name in ("C", "UA", "fail_time", "failure"):
            real(name, "parameter")

    def advance(self, current_time, step_size):
        if current_time >= self.fail_time:
            if self.failure == 1:
                os.abort()
            elif self.failure == 2:
                time.sleep(600)
            elif self.failure == 3:
                self.T = math.nan
            else:
                raise RuntimeError("the solver diverged")
        steady = self.T_out + self.Q / self.UA
        self.T = steady + (self.T - steady) * math.exp(-step_size * self.UA / self.C)
        self.P = self.Q
        self.clock = current_time + step_size
        return True
