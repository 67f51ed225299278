"""Open-channel networks, after Iwasa, Aya and Yamamoto."""
