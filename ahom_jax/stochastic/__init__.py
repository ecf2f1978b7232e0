"""The parts of `minibatch`: a direction from the gradients, and a length from the loss."""
