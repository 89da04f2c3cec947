"""Location and scatter: the loop, and the searches for the S-estimate and the MCD."""
