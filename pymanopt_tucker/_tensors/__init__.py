"""Tucker tensors and their algebra."""
