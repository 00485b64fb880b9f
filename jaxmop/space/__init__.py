"""The periodic box, number formats and neighbour lists."""
