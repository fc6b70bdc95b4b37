"""The 5G NR uplink of 3GPP TS 38.211: numerology, sequences, DMRS and the PUSCH's grid."""
