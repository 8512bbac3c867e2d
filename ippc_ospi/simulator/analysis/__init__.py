"""What the ground graph tells: relevance, components, forecasts and goals."""
