"""Run a jaxpr in NumPy until it has done enough work to be worth compiling.

`program.Program` is the way in. `planner` turns a jaxpr into the steps of a `plan`, with `rules`
for the primitives that it knows and `xla` for the rest. `costs` decides when to compile.
"""
