"""The policies of a fit. `choice` picks one."""
