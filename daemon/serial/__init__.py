"""Serial ports: opening them, following their unplugging, and recording their airtime."""
