"""The OFDM receiver: the flat receiver's loop, across the FFT."""
