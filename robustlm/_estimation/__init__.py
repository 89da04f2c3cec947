"""The table of estimators, and the stages of each kind of fit. A fit returns a frozen record."""
