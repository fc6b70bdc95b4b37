"""Uplink control information on the PUSCH: its codes, and its places (TS 38.212, 6.3)."""
