"""Summaries, diagnostics and plots. They read a finished result, which imports them when asked."""
