"""What is measured, and how a field predicts it."""
