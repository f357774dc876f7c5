"""From draws to answers: densities, intervals, predictions, and checks of a model's conditionals."""
