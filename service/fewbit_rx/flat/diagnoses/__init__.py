"""Why the result of a flat block is probably wrong."""
