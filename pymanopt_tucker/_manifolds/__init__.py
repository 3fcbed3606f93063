"""The geometry of tensors with a fixed Tucker rank."""
