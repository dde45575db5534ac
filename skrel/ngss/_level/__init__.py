"""What every model here shares: families, the marginal likelihood and the smoothed level."""
