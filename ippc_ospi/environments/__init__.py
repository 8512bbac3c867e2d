"""The simulator for other people's code: a forward model, and Gymnasium environments on it."""
