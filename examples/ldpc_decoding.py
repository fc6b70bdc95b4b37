"""Decode the receiver's LLRs with Sionna's 5G LDPC decoder. Needs fewbit-rx[peer]."""

import numpy as np
import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from fewbit_rx import Receiver
from fewbit_rx.sim.flat import complex_normal, transmit

BLOCKS, ANTENNAS, USERS, SYMBOLS, BITS_PER_SYMBOL, SNR_DB = 8, 64, 8, 168, 4, -4.0

rng = np.random.default_rng(0)
receiver = Receiver.load("k8-b2")

# Each user sends one rate-1/2 codeword a block.
length = SYMBOLS * BITS_PER_SYMBOL
encoder = LDPC5GEncoder(length // 2, length, BITS_PER_SYMBOL, device="cpu")
messages = rng.integers(2, size=(BLOCKS, USERS, length // 2))
codewords = encoder(torch.tensor(messages, dtype=torch.float32)).numpy()
sent = transmit(
    rng,
    complex_normal(rng, BLOCKS, ANTENNAS, USERS),
    receiver.pilot().pilot,
    adc_bits=receiver.bits,
    snr_db=SNR_DB,
    modulation="16qam",
    data_symbols=SYMBOLS,
    bits=codewords,
)

# Sionna's LLRs are ln P(1)/P(0), which is llr_positive=1.
found = receiver.receive(
    sent.y_pilot, sent.y_data, modulation="16qam", outputs="bits,llr", llr_positive=1
)
llr = torch.from_numpy(found.llr).reshape(BLOCKS, USERS, length)
decoded = LDPC5GDecoder(encoder, device="cpu")(llr).numpy()

print(f"BER before decoding: {np.mean(found.bits != sent.bits):.4f}")
print(f"BER after decoding: {np.mean(decoded != messages):.4f}")
