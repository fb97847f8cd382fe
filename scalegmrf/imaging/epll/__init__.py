"""EPLL on one tile in the working scale: the patch step, and the loops built on it."""
