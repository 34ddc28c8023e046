"""Reads TOML files of any schema: parsing, dotted keys, overrides, paths, and the diagnostics of their errors."""
