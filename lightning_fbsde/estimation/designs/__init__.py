"""How the paths that make the price are drawn and valued."""
