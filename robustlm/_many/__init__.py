"""Many small fits of one model: which rows each has, a stacked solver for the plain ones, and their table."""
