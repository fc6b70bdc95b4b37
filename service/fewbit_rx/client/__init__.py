"""The Receiver's calls over HTTP."""

from fewbit_rx.client.calls import BLOCK_ARRAYS, PER_BLOCK_NUMBERS, Client

__all__ = ["BLOCK_ARRAYS", "PER_BLOCK_NUMBERS", "Client"]
