"""The scan for the lower cut-off of a tail."""
