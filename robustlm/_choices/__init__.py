"""Norms, scale rules, leverage weights and scatter weights: one small object for each formula."""
