"""What other packages expect of a result. These files read only its public members."""
