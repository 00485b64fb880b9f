"""One file for each shape of fluid: how it is recognised, and its numbers."""
