"""Presets: folders that hold a model's config, its learned weights and a card."""
