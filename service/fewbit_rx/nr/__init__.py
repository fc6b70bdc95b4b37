"""The 5G NR uplink as 3GPP specifies it: what is legal, and what lies where on the grid."""
