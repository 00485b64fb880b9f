"""GROMACS: its force field from a `.tpr`, and its own forces to prove ours against."""
