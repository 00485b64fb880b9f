"""The Method of Planes: segments and weights in, face sums out; sums in, fields out."""
