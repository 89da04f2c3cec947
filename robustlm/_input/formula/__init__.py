"""Formulas: parsing them, evaluating their expressions, and the design matrix that they give."""
