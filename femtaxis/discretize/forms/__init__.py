"""The scikit-fem forms that users add to a model."""
