"""The two ways to run a model's networks: native kernels, and ONNX Runtime."""
