"""The wideband engine, for any CP-OFDM frame. It knows nothing of NR; see docs/algorithms.md."""
