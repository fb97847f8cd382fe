"""Conditional moments, for rows with missing values and for models of fewer columns."""
