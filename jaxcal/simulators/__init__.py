"""JAX functions, black boxes, external programs, designs, and the store of finished runs."""
