"""The input layer: it checks what the user hands over, and passes on float64 rows."""
