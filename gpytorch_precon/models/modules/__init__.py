"""The parts that a model is built from, each made ready for data with gradients."""
