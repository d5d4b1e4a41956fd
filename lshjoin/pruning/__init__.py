"""Sequential tests that drop unlikely pairs by comparing sketches."""
