"""The search for hyperparameters. It is handed what it needs, and knows no model class."""
