"""Streams: where their samples are consecutive, and where their blocks start."""
