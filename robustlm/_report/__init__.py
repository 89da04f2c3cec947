"""Summaries and plots, made from the values that they are handed."""
