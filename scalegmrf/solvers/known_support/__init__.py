"""The maximum-likelihood precision matrix on a given graph. Start at `maximum_likelihood`."""
