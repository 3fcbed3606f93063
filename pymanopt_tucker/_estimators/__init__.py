"""The estimators: `fit`, `complete` and `decompose`, which choose a model from the data.

They are built on the plugin, which knows nothing of them.
"""
