"""The Receiver's calls over HTTP."""
