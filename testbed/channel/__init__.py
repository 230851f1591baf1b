"""The channel model: links and shared channels, for both the simulator and the emulator."""
