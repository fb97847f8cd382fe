"""Fitted models and their arguments as the contents of files."""
