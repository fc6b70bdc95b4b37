"""Finding NR slots in a run of samples, by their DMRS (algorithms.md, "Finding slots")."""
