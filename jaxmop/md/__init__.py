"""Molecular dynamics: state in, state out. Vectors are stored `[3, atoms]`."""
