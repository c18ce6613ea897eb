"""The power flows: a network in the form that the kernels take, and the solvers on it."""
