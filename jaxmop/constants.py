"""Constants in the internal units (nm, ps, u, K, e; energy is then kJ/mol), from CODATA 2022."""

import math

AXES = ("x", "y", "z")

DALTON = 1.66053906892e-27  # kg
BOLTZMANN = 1.380649e-23 / (DALTON * 1e6)
CHARGE = 1.602176634e-19  # C
COULOMB = CHARGE**2 / (4 * math.pi * 8.8541878188e-12) / (DALTON * 1e-3)  # kJ/mol nm/e²

# Multiply an internal value by these to get the unit named.
KG_PER_M3 = DALTON * 1e27
M_PER_S = 1e3
PASCAL = KG_PER_M3 * M_PER_S**2
MPA = PASCAL / 1e6
