"""The posteriors and the marginal likelihood at given parameters, by the means of the refined method."""
