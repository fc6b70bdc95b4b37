"""Import paths of earlier releases, and the functions that only their callers need."""
