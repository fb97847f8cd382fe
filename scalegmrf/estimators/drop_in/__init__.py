"""The stand-in for scikit-learn's ``GaussianMixture``."""
