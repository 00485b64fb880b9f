"""From block sums to results with errors, in NumPy."""
