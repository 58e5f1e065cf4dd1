"""A sparse triangular factor that is spread over the ranks."""
