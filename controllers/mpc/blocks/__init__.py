"""The blocks of the dispatch model: one for each device, one for the buses and one for the grid connection.

- Devices: `registry` maps each device type to its block, and `base` defines the interface. `charge_taper` belongs
  to `battery`, and `ev_availability` to `ev`.
- The grid: `grid`, with its terms in `tariff`, `fuses` and `peak_power`.
- Forecast errors: `margins` and `expected_cost`, which both use `error_scenarios`.

In their equations, t is the step, Δt its length in hours, N the number of steps, and ε the builder's
`tie_break_cost`. Powers are in kW and energies in kWh, and a state is its value at the end of the step. Variables
are non-negative unless they are called free. `a ⊥ b` is the complementarity constraint a[t] · b[t] = 0.
"""
