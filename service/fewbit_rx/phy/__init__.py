"""The physical layer as plain functions on arrays."""
