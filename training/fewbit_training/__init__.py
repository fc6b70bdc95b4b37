"""Offline side of fewbit-rx: training, ONNX export, baselines and evaluation."""
