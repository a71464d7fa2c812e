"""From the evaluations near the best point to the next step, in scaled variables."""
