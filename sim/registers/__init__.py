"""Register maps: the codec, the native map, user maps, the clock and the energy counters.

- The codec: `register`.
- What can be served beside the plant's signals: `signals` (the clock and the counters) and `phases`.
- Generated maps: `native_map`, `forecast_map`, `plc16` and `sunspec_units`.
- A user's map, in the order of loading: `map_loader` calls `map_file`, `roles` and `map_validation`, which checks
  rows against `map_schema`. The result is a `user_map` of `map_register`s and `decision_table`s, and `map_values`
  computes what they show.

They lie below `hil`, because offline runs quantise values with the same codec.
"""
