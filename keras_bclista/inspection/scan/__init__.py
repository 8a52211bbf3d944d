"""Step 3: from indications to flaws, and the wall's profile."""
