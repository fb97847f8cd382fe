"""Scores of complete rows on the CPU, and the rows' shares."""
