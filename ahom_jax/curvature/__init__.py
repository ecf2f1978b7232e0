"""What the method knows about the Hessian: one interface, dense and matrix-free."""
