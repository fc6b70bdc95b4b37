"""What the samples show, and how likely that is by chance."""
