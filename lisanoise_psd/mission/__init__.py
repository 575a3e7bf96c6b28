"""A store of cells that grows with the mission, and the watch that is kept on it."""
