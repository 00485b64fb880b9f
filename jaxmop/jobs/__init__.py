"""What joins settings, a run and its directory."""
