"""The paper's receiver, for flat block fading: estimate, detect and receive."""
