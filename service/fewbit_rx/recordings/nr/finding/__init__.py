"""Where the slots lie in a recording, and how far off tune it is, by their DMRS."""
