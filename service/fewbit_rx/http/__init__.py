"""The routes: their fields, bodies and errors, and the Open Inference Protocol."""
