"""The box, neighbour lists, and one file for each kind of force."""
