"""From trained modules to a model folder's ONNX graphs and its weights for the kernels."""
