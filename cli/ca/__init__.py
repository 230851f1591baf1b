"""`ferry ca`: a network's offline authority, which issues and revokes the nodes' credentials."""
