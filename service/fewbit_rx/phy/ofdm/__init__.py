"""CP-OFDM: frames, channels with delay, and the estimates that are made on a grid."""
