"""Tests of linear hypotheses, and comparisons of whole models."""
