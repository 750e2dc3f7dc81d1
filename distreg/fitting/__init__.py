"""From a model to its optimum: the specification, the options, the outer loops and REML."""
