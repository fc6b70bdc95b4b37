"""The unfolded networks, one a file, and the pieces that they share."""
