"""Uplink receiver for massive MIMO with few-bit ADCs."""
