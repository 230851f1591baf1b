"""Links on a serial port: a cable, a transparent radio, or a KISS modem."""
