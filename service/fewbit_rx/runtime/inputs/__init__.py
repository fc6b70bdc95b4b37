"""A caller's arrays to checked ones."""
