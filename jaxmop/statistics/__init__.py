"""Standard errors from blocks of time."""
