"""Accuracy and speed, measured through the Receiver that serves."""
