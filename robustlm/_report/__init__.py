"""This package formats finished fits as summary tables and plots."""
