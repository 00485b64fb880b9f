"""The files of LAMMPS, and a running instance of it."""
