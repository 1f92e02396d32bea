"""What every request passes through before a route sees it. `middleware` runs the other modules in order."""
