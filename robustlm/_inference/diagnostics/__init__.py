"""Diagnostics of a finished fit: fit statistics, influence measures, outliers, and the checks that raise warnings."""
