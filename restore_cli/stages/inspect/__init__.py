"""What a picture says about how it was taken: its camera, its background and its flaws."""
