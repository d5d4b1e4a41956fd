"""The similarities and distances, each with its verifier, its bounds and any hash family."""
