"""The results of a run: its folder and journal, its KPIs and bill, and comparisons between runs.

- In memory: `run`, with `plans` and `display`.
- On disk: `folder` writes and `reader` reads, with `journal`, `lock`, `manifest` and `migration`.
- Metrics: `kpis`, from `bill`, `valuation` and `community`. `running_cost` follows the cost during a run.
- Two runs: `comparison`.
"""
