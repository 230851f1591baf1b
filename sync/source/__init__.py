"""The sending end of a synced folder. It runs in `ferry sync`, with its user's rights."""
