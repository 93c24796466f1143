"""The time loop, the parts that it is made of, and the shortcuts to its Hessian."""
