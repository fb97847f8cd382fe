"""Rows, and a reader for each family of container that can hold them."""
