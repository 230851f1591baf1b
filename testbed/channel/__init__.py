"""The emulated air: one model of links and shared channels, for both back ends."""
