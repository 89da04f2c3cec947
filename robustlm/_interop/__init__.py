"""Adapters that let statsmodels, marginaleffects, Stargazer and maketables work with the results of this package."""
