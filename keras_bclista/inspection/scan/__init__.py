"""Step 3: runs the frames, and joins their findings."""
