"""From a formula or arrays to rows of numbers: the only package that knows formulaic."""
