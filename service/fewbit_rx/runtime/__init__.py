"""Model folders, ONNX Runtime sessions and the Receiver. Nothing here knows of HTTP."""
