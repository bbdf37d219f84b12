"""On-policy training's actors and parameter server, on Ray."""
