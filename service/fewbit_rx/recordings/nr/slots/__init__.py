"""The source of slots: from a file or a pipe of samples to one slot at a time."""
