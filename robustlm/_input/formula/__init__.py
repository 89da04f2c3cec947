"""Parse a formula, evaluate its expressions, and build its design matrix.

As in formulaic, a term is a product of expressions: ``np.log(x):g`` has the two expressions ``np.log(x)`` and ``g``.
formulaic calls each of them a "factor", whether it is numeric or categorical. Here an expression is identified by its
text, so an argument or a dict key named `text` is an expression as the formula spells it.
"""
