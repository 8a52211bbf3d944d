"""The operator from a table of rays alone: its adjoint, and its Gram matrix at a few points."""
