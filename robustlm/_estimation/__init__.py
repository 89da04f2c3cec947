"""Point estimation: the table of estimators, and the stages of a regression, leverage or scatter fit."""
