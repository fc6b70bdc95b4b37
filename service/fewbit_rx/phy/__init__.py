"""Signal processing that the receivers share, as plain functions on arrays."""
