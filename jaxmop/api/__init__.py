"""The public functions: they join settings, runs, analysis and files."""
