"""The loss of capacity with age, after Ikeda (1935)."""
