"""Choosing a graph with an L1 penalty. Start at `penalised_likelihood` and `debiasing`."""
