"""How files enter the store: its thread, the intake of open files, and the outbox folder."""
