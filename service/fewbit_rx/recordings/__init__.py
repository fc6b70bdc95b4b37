"""Users' files: arrays, SigMF recordings and raw IQ streams."""
