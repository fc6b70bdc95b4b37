"""Simulated transmitters and channels."""
