"""The calls and the `Fit`: containers are opened here, and the layers below see only arrays."""
