"""What a fit returns, and what can be done with it."""
