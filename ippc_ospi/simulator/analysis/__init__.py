"""What the ground graph tells: relevance, forecasts and exact outcomes."""
