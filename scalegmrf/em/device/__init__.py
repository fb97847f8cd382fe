"""The E-step of complete rows on a GPU."""
