"""The OFDM receiver: its synthetic scenes, its training, and the evidence for it."""
