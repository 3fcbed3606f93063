"""Local models of a cost that the user wrote."""
