"""What a fit returns: estimates, standard errors and findings."""
