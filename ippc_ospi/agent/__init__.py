"""Policy + search + clock = a player."""
