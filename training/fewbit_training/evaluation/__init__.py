"""Accuracy, measured through the Receiver that serves."""
