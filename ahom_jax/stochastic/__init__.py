"""The parts of `minibatch`: a direction and a length, both from the gradients alone."""
