"""Where components move to, in the start, the loop and streams. `choice` decides."""
