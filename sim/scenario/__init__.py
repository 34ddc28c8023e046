"""From a TOML file to a plant, a timeline and input series. Start at `loader`, which builds a `scenario`.

- Tables: `schema`, `timeline`, `controller_model` and `hardware`.
- Files and series: `device_files`, `fmu_files`, `profiles`, `inputs` and `history`.
- Checks across tables: `plausibility` and `simulators`.
- Changes to a loaded scenario: `period` and `operator_actions`.
"""
