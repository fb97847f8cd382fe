"""Gaussian scores of complete rows on the CPU, and the rows' shares."""
