"""Patch stores, and fitting a prior to one."""
