"""What the method knows about the Hessian: dense or matrix-free models, and secant memories."""
