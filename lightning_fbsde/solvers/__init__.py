"""The LightningModules: hooks, the two losses, and saving."""
