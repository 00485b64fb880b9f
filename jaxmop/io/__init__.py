"""Settings and units, run directories, NetCDF and LAMMPS files."""
