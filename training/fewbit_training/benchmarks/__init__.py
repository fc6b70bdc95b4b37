"""`fewbit-rx bench`."""
