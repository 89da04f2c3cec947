"""How well a fit does: its statistics, influence, outliers, and the doubts that it warns of."""
