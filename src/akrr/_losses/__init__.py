"""The losses. Each is one small class behind the interface in `base`, and the engine knows none of them by name."""
