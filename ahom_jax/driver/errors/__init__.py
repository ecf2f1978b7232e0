"""The errors of fitted parameters, from the inverse of the Hessian."""
