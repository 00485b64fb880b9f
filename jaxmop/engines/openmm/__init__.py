"""OpenMM: the force field of a `System`, a live `Simulation`, and a start for our own engine."""
