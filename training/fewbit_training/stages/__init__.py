"""Training stages: each draws its own batches and gives one network its loss."""
