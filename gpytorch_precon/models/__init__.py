"""The BoTorch model: its data, likelihood, fit and posterior."""
