"""Which GPUs can be trusted, and which work is worth giving them."""
