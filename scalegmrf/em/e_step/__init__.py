"""The E-step on one block, for training and for prediction. `choice` picks the implementation."""
