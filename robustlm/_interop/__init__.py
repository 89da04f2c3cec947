"""What other packages expect of a result."""
