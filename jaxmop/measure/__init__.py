"""Consecutive configurations in, blocks of sums out, whoever moves the atoms."""
