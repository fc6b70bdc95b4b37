"""The HTTP service: routes, schemas, body formats, errors, limits and metrics."""
