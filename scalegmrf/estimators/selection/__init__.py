"""Choosing the number of components, or a penalty."""
