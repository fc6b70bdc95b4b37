"""Known receivers to compare with, one a file. Most solve both tasks, as one `Observation`."""
