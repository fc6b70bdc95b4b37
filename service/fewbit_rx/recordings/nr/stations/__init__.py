"""The files that base stations write: each holds both the grids and the grants."""
